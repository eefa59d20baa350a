//! Cuts the power at every fence of a workload, in many ways, and checks what each cut leaves.
//! Make an [`Explorer`] and call [`explore`](Explorer::explore).

use alloc::{string::String, sync::Arc};
use core::fmt;

use hashbrown::HashSet;

use super::failure::{Checked, Context, Failure, ensure, without_panic};
use super::machine::clock;
use super::media::{Event, Recording};
use super::model::Model;
use super::script::{Op, Step, parse};
use super::trial::{Side, Trial};
use super::{Machine, Mode, SimMedia, SimPlatform, Site};
use crate::Error;

/// How hard an [`Explorer`] tries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Effort {
    /// The most states tried at one fence. Each passes fsck, and is mounted and compared with the
    /// model.
    pub states_per_fence: usize,
    /// One state in this many is examined in depth: crashed again during its recovery, damaged,
    /// and put to further use.
    pub in_depth_one_in: u64,
}

impl Effort {
    /// Enough for every subset of ten lines.
    pub const THOROUGH: Self = Self {
        states_per_fence: 1200,
        in_depth_one_in: 32,
    };
}

/// What an [`Explorer`] has covered.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Coverage {
    /// The fingerprint of each distinct crash image that was mounted and compared.
    pub states: std::collections::HashSet<u64>,
    /// How many crashes were crashes during recovery.
    pub in_recovery: u64,
    /// How many states were put to further use.
    pub in_depth: u64,
    /// How many times a state was mounted again with a line damaged.
    pub damaged: u64,
    /// The flushes and fences that ran in the explored steps and in their recoveries.
    pub sites: std::collections::HashSet<Site>,
}

impl Coverage {
    pub(super) fn note_sites(&mut self, recording: &Recording) {
        self.sites
            .extend(recording.events.iter().filter_map(|event| match event {
                Event::Flush(_, site) | Event::Fence(site) => Some(*site),
                _ => None,
            }));
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            states,
            in_recovery,
            in_depth,
            damaged,
            ..
        } = self;
        write!(
            f,
            "{} distinct states; {in_recovery} crashes in recovery, ",
            states.len()
        )?;
        write!(
            f,
            "{in_depth} states put to further use, {damaged} mounts with damage"
        )
    }
}

/// The crash explorer. The same settings and scripts always give the same states.
#[non_exhaustive]
pub struct Explorer {
    /// How to format and mount.
    pub mode: Mode,
    /// How hard to try. It starts as [`Effort::THOROUGH`].
    pub effort: Effort,
    /// Chooses the states, where there are too many to try them all.
    pub seed: u64,
    /// A script to run on each state that is examined in depth, before the standard one.
    pub afterwards: String,
    /// A flush or fence to ignore, which should make exploring fail.
    pub dropped: Option<Site>,
    /// What has been covered so far.
    pub coverage: Coverage,
}

impl Explorer {
    /// An explorer that has covered nothing yet.
    pub fn new(mode: Mode) -> Self {
        let (afterwards, coverage) = Default::default();
        Self {
            mode,
            effort: Effort::THOROUGH,
            seed: 0,
            afterwards,
            dropped: None,
            coverage,
        }
    }

    /// Runs the script `setup` on a fresh image, then crashes in and after each step of `workload`.
    /// Returns the machine on which the power never failed.
    pub fn explore(&mut self, setup: &str, workload: &str) -> Result<Machine, Failure> {
        let result = without_panic(|| {
            let mut machine = Machine::format(self.blank_media(), self.mode)?;
            machine.run(setup)?;
            self.explore_on(&mut machine, workload)?;
            Ok(machine)
        });
        result.context(format_args!("setup: {}", setup.trim()))
    }

    /// The same, on a machine that is already set up in this explorer's mode.
    pub fn explore_on(&mut self, machine: &mut Machine, workload: &str) -> Result<(), Failure> {
        let result = parse(workload)?
            .into_iter()
            .try_for_each(|step| self.explore_step(machine, step));
        let Self {
            mode, seed, effort, ..
        } = self;
        result
            .context(format_args!("workload: {}", workload.trim()))
            .context(format_args!("mode: {mode}; seed: {seed}; {effort:?}"))
    }

    fn explore_step(&mut self, machine: &mut Machine, step: Step<'_>) -> Checked {
        if matches!(step.op, Op::Crash) {
            return machine.step(step);
        }
        let before = Side::new(machine.model.clone());
        let may_tear = machine.model.may_tear(step.op, self.mode.relaxed);
        let (result, recording) = machine.media().clone().record(|| machine.step(step));
        result?;
        let after = Side::new(machine.model.clone());
        let trial = Trial {
            before: &before,
            after: &after,
            may_tear,
            steps: machine.steps,
        };
        let result = trial.explore(self, &recording);
        result.context(format_args!("in step {}, `{}`", machine.steps, step.text))?;
        machine.verify()
    }

    /// Crashes in and after formatting over an image that `setup` has filled. Each state must be
    /// the old file system, no file system, or the new one.
    pub fn explore_format(&mut self, setup: &str) -> Result<(), Failure> {
        let mut old = Machine::format(self.blank_media(), self.mode)?;
        old.run(setup)?;
        let (media, steps) = (old.media().power_cut(), old.steps + 1);
        let (platform, options) = (SimPlatform::at(clock(steps)), self.mode.format_options());
        let (result, recording) = media.record(|| crate::format(media.clone(), platform, &options));
        result?;
        self.coverage.note_sites(&recording);
        let (before, after) = (
            Side::new(old.model.clone()),
            Side::new(Model::new(clock(steps))),
        );
        let mut seen = HashSet::new();
        for (index, point) in recording.crash_points.iter().enumerate() {
            let returned = point.fence().is_none();
            let before = if returned { &after } else { &before };
            let trial = Trial {
                before,
                after: &after,
                may_tear: false,
                steps,
            };
            for state in point.states(self.effort.states_per_fence, self.seed) {
                let media = state.media();
                if seen.insert((media.fingerprint(), returned)) {
                    let result = self.check_formatted(&trial, media, returned);
                    result.context(format_args!(
                        "formatting as {}: crash {index}, {state}",
                        self.mode
                    ))?;
                }
            }
        }
        Ok(())
    }

    fn check_formatted(
        &mut self,
        trial: &Trial<'_>,
        media: Arc<SimMedia>,
        returned: bool,
    ) -> Checked {
        if crate::probe(&*media).err() == Some(Error::NotAnImage) {
            ensure!(!returned, "the formatted device is not an image");
            return Ok(());
        }
        // While only one superblock has its magic, there is no second copy to survive damage, and
        // fsck says so.
        if returned {
            trial.examine(self, media)
        } else {
            trial.mount_and_compare(self, media).map(drop)
        }
    }

    fn blank_media(&self) -> Arc<SimMedia> {
        let media = SimMedia::new(self.mode.size);
        self.dropped.inspect(|site| media.drop_site(site));
        media
    }
}
