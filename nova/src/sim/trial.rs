//! Judges the crash states of one step: each must pass fsck and recover to the model as it stood
//! before the step or after it. A sample must also survive a second crash, damage and further use.

use alloc::{collections::BTreeSet, format, string::String, sync::Arc, vec::Vec};

use fastrand::Rng;
use hashbrown::HashSet;

use super::audit::expect_clean_fsck;
use super::failure::{Checked, Context, Failure, ensure, without_panic};
use super::media::Recording;
use super::model::Model;
use super::pages::LINE;
use super::script::pattern;
use super::view::{Leeway, View};
use super::{CrashPoint, Explorer, Machine, SimMedia};
use crate::limits::PAGE_SIZE;
use crate::{FileKind, Protection};

/// More loads than any check of a simulated image needs.
const LOAD_LIMIT: u64 = 50_000_000;
/// The most states tried at one fence of a recovery.
const STATES_PER_RECOVERY_FENCE: usize = 6;
/// How many lines of one state are damaged, one at a time.
const DAMAGED_LINES: usize = 4;
/// An hour passes before the reboot, so that a time set by recovery stands out.
const DOWNTIME_STEPS: u64 = 3600;

/// The model on one side of a step.
pub(super) struct Side {
    model: Model,
    view: View,
}

impl Side {
    pub fn new(model: Model) -> Self {
        Self {
            view: model.view(),
            model,
        }
    }
}

/// What a crash may leave.
#[derive(Clone, Copy)]
pub(super) struct Trial<'a> {
    pub before: &'a Side,
    pub after: &'a Side,
    /// Whether the step's bytes may be part old and part new.
    pub may_tear: bool,
    pub steps: u64,
}

/// A crash state that has been mounted and found right.
pub(super) struct Recovered<'a> {
    machine: Machine,
    side: &'a Side,
    found: View,
}

impl<'a> Trial<'a> {
    /// Tries the states at each of a step's crash points.
    pub fn explore(self, explorer: &mut Explorer, recording: &Recording) -> Checked {
        explorer.coverage.note_sites(recording);
        let mut seen = HashSet::new();
        for (index, point) in recording.crash_points.iter().enumerate() {
            let returned = point.fence().is_none();
            let trial = if returned {
                Self {
                    before: self.after,
                    may_tear: false,
                    ..self
                }
            } else {
                self
            };
            let read = trial.lines_read(explorer, point);
            let limit = explorer.effort.states_per_fence;
            for state in point.states_favouring(read.as_ref(), limit, explorer.seed) {
                let media = state.media();
                if !seen.insert((media.fingerprint(), returned)) {
                    continue;
                }
                let result = match is_sampled(explorer, &media) {
                    true => trial.examine(explorer, media),
                    false => trial.recover(explorer, media).map(drop),
                };
                result.context(format_args!("at crash point {index}, {state}"))?;
            }
        }
        Ok(())
    }

    /// The lines that recovery and reading touch, if there are too many pending to try them all.
    fn lines_read(self, explorer: &Explorer, point: &CrashPoint) -> Option<BTreeSet<u64>> {
        let subsets = 1_usize << point.pending_lines().min(32);
        (subsets > explorer.effort.states_per_fence).then(|| {
            let media = point.with_everything_landed();
            // This state is among those tried, and any failure is reported there.
            media
                .record(|| self.mount_and_compare(explorer, media.clone()).is_ok())
                .1
                .lines_loaded()
        })
    }

    /// Runs fsck on a state, mounts it and compares it with the model.
    fn recover(self, explorer: &mut Explorer, media: Arc<SimMedia>) -> Checked<Recovered<'a>> {
        self.inspect(explorer, &media)?;
        self.mount_and_compare(explorer, media)
    }

    /// Counts a state, and has fsck look at it as the crash left it.
    fn inspect(self, explorer: &mut Explorer, media: &SimMedia) -> Checked {
        explorer.coverage.states.insert(media.fingerprint());
        if self.is_damaged() {
            return Ok(());
        }
        media.limit_loads(LOAD_LIMIT);
        without_panic(|| expect_clean_fsck(media))
    }

    pub fn mount_and_compare(
        self,
        explorer: &Explorer,
        media: Arc<SimMedia>,
    ) -> Checked<Recovered<'a>> {
        media.limit_loads(LOAD_LIMIT);
        without_panic(|| {
            let steps = self.steps + DOWNTIME_STEPS;
            let machine =
                Machine::mount(media, explorer.mode, Model::new(Default::default()), steps)?;
            let found = View::of(machine.fs())?;
            let counters = machine.fs().counters();
            ensure!(
                counters.metadata_lost + counters.data_lost == 0,
                "losses in {counters:?}"
            );
            Ok(Recovered {
                machine,
                side: self.side_of(&found)?,
                found,
            })
        })
    }

    fn side_of(self, found: &View) -> Checked<&'a Side> {
        let differs = |side: &'a Side, other: &'a Side| {
            let leeway = if self.may_tear {
                Leeway::Torn(&other.view)
            } else {
                Leeway::Crash
            };
            found.difference(&side.view, leeway)
        };
        let Some(from_after) = differs(self.after, self.before) else {
            return Ok(self.after);
        };
        let Some(from_before) = differs(self.before, self.after) else {
            return Ok(self.before);
        };
        Err(Failure::new(match core::ptr::eq(self.before, self.after) {
            true => format!("a finished change did not last: {from_after}"),
            false => format!("neither the old state ({from_before})\nnor the new ({from_after})"),
        }))
    }

    /// Recovers a state, then crashes its recovery, damages it, and carries on using it.
    pub fn examine(self, explorer: &mut Explorer, media: Arc<SimMedia>) -> Checked {
        self.inspect(explorer, &media)?;
        let crashed = media.fork();
        let (recovered, recovery) =
            media.record(|| self.mount_and_compare(explorer, media.clone()));
        let recovered = recovered?;
        self.crash_recovery(explorer, &recovery, recovered.side)?;
        if explorer.mode.protection != Protection::None && !self.is_damaged() {
            self.damage(
                explorer,
                &crashed,
                self.protected_lines(&recovery, &recovered)?,
            )?;
        }
        recovered.keep_going(explorer, self.is_damaged())
    }

    fn is_damaged(self) -> bool {
        self.before.model.is_damaged() || self.after.model.is_damaged()
    }

    fn crash_recovery(
        self,
        explorer: &mut Explorer,
        recovery: &Recording,
        outcome: &'a Side,
    ) -> Checked {
        explorer.coverage.note_sites(recovery);
        let mut seen = HashSet::new();
        for (index, point) in recovery.crash_points.iter().enumerate() {
            // What a finished recovery has shown must not change in the next.
            let settled = point.fence().is_none() && !self.may_tear;
            let trial = if settled {
                Self {
                    before: outcome,
                    after: outcome,
                    ..self
                }
            } else {
                self
            };
            for state in point.states(STATES_PER_RECOVERY_FENCE, explorer.seed) {
                let media = state.media();
                if !seen.insert((media.fingerprint(), settled)) {
                    continue;
                }
                explorer.coverage.in_recovery += 1;
                let sampled = is_sampled(explorer, &media);
                let result = trial
                    .recover(explorer, media)
                    .and_then(|recovered| match sampled {
                        true => recovered.keep_going(explorer, self.is_damaged()),
                        false => Ok(()),
                    });
                result.context(format_args!(
                    "at crash point {index} of the recovery, {state}"
                ))?;
            }
        }
        Ok(())
    }

    /// The lines that were read and that have a second copy or parity.
    fn protected_lines(self, recovery: &Recording, recovered: &Recovered<'_>) -> Checked<Vec<u64>> {
        let Recovered { machine, found, .. } = recovered;
        let mapped = self.before.model.has_mappings() || self.after.model.has_mappings();
        let unprotected = match machine.mode.protection == Protection::Full && !mapped {
            true => BTreeSet::new(),
            false => found.data_frames(machine.fs())?,
        };
        let lines = recovery.lines_loaded().into_iter();
        Ok(lines
            .filter(|line| !unprotected.contains(&(line - line % PAGE_SIZE)))
            .collect())
    }

    fn damage(self, explorer: &mut Explorer, crashed: &SimMedia, lines: Vec<u64>) -> Checked {
        let mut rng = Rng::with_seed(explorer.seed ^ crashed.fingerprint());
        for line in rng.choose_multiple(lines, DAMAGED_LINES) {
            let (media, poison) = (crashed.fork(), rng.bool());
            if poison {
                media.poison(line)
            } else {
                media.scribble(line, &pattern(line, LINE))
            }
            explorer.coverage.damaged += 1;
            let how = if poison { "poisoned" } else { "overwritten" };
            self.mount_and_compare(explorer, media)
                .context(format_args!("with {line:#x} {how}"))?;
        }
        Ok(())
    }
}

fn is_sampled(explorer: &Explorer, media: &SimMedia) -> bool {
    Rng::with_seed(explorer.seed ^ media.fingerprint())
        .u64(..explorer.effort.in_depth_one_in.max(1))
        == 0
}

impl Recovered<'_> {
    /// Uses the recovered file system, since some faults show only later.
    fn keep_going(self, explorer: &mut Explorer, is_damaged: bool) -> Checked {
        explorer.coverage.in_depth += 1;
        let Self {
            mut machine,
            side,
            found,
        } = self;
        machine.model = side.model.clone();
        machine.model.resume_from(&found);
        let mut carry_on = || {
            machine.run(if is_damaged { "scrub" } else { "" })?;
            machine.audit()?;
            machine.run(&explorer.afterwards)?;
            machine.run(&grow_files(&machine.model)?)?;
            machine.run("?create .new; ?append .new 100; ?rename .new .renamed; crash")?;
            machine.run("?mkdir .dir; remount")?;
            machine.verify()?;
            machine.remove_everything()?;
            machine.audit()
        };
        carry_on().context(format_args!("carrying on after recovery"))
    }
}

/// A script that extends some files, which would bring to light stale bytes past their ends.
fn grow_files(model: &Model) -> Checked<String> {
    let files = model
        .paths()
        .into_iter()
        .filter(|(_, kind)| *kind == FileKind::File);
    let grow = |(path, _): (String, _)| {
        let size = model.size_of(&path)? + 5 * PAGE_SIZE;
        Ok(format!("?append {path} 5; ?truncate {path} {size};"))
    };
    files.take(8).map(grow).collect()
}
