//! A file system on simulated media, with the model beside it. [`Machine::run`] gives a script to
//! both and compares their answers, and [`Machine::verify`] compares all that they hold.

use alloc::{collections::BTreeSet, format, sync::Arc};

use super::failure::{Checked, Context, Failure, ensure, without_panic};
use super::model::{Call, Model};
use super::script::{FileOp, Op, Step, parse, pattern};
use super::session::Session;
use super::view::{Leeway, View};
use super::{Mode, SimMapper, SimMedia, SimPlatform};
use crate::limits::PAGE_SIZE;
use crate::{Error, FileKind, FileSystem, Node, Protection, Result, Timestamp};

/// The most blocks that an operation may want for metadata, beyond those for its data.
const METADATA_BLOCKS: u64 = 16;
/// A write of up to this many bytes needs no space, if its file has the blocks.
const LARGEST_PROMISED: u64 = 1 << 20;

/// A simulated computer with one mounted file system.
pub struct Machine {
    /// Absent only after a failed remount.
    session: Option<Session>,
    media: Arc<SimMedia>,
    platform: Arc<SimPlatform>,
    pub(super) model: Model,
    pub(super) mode: Mode,
    /// Steps run so far. It sets the clock and the bytes written.
    pub(super) steps: u64,
}

/// The time at a step. Each takes a little over a second.
pub(super) fn clock(step: u64) -> Timestamp {
    let nanoseconds = (step * 1_000_003 % 1_000_000_000) as u32;
    Timestamp {
        seconds: 1_700_000_000 + step as i64,
        nanoseconds,
    }
}

impl Machine {
    /// Formats a new device and mounts it.
    pub fn new(mode: Mode) -> Result<Self, Failure> {
        Self::format(SimMedia::new(mode.size), mode)
    }

    pub(super) fn format(media: Arc<SimMedia>, mode: Mode) -> Checked<Self> {
        crate::format(
            media.clone(),
            SimPlatform::at(clock(0)),
            &mode.format_options(),
        )?;
        Self::mount(media, mode, Model::new(clock(0)), 0)
    }

    pub(super) fn mount(
        media: Arc<SimMedia>,
        mode: Mode,
        model: Model,
        steps: u64,
    ) -> Checked<Self> {
        let platform = SimPlatform::at(clock(steps));
        let session = Session::mount(&media, &platform, mode).context(format_args!("mounting"))?;
        Ok(Self {
            session: Some(session),
            media,
            platform,
            model,
            mode,
            steps,
        })
    }

    /// Mounts another image, such as a damaged copy, that should hold what this machine does.
    pub fn boot(&self, media: Arc<SimMedia>) -> Result<Self, Failure> {
        let mut model = self.model.clone();
        model.close_everything();
        without_panic(|| Self::mount(media, self.mode, model, self.steps))
    }

    /// The file system. The model does not learn of changes made through it.
    pub fn fs(&self) -> &FileSystem {
        &self.session().fs
    }

    /// The device. A `crash` step replaces it.
    pub fn media(&self) -> &Arc<SimMedia> {
        &self.media
    }

    /// The clock and the lane. Each step sets the clock.
    pub fn platform(&self) -> &Arc<SimPlatform> {
        &self.platform
    }

    /// The page tables of the current mount.
    pub fn mapper(&self) -> &Arc<SimMapper> {
        &self.session().mapper
    }

    /// The file that a script would mean by a path or a handle.
    pub fn find(&self, file: &str) -> Result<Node> {
        self.session().find(file)
    }

    fn session(&self) -> &Session {
        self.session.as_ref().expect("the last mount failed")
    }

    /// Runs a script, and checks the answer to each step against the model's.
    pub fn run(&mut self, script: &str) -> Result<(), Failure> {
        parse(script)?
            .into_iter()
            .try_for_each(|step| self.step(step))
    }

    pub(super) fn step(&mut self, step: Step<'_>) -> Checked {
        self.steps += 1;
        self.platform.set_time(clock(self.steps));
        let result = without_panic(|| self.compare_answers(step));
        if let Some(session) = self.session.as_ref().filter(|_| self.mode.starved) {
            session.fs.volume.shed_everything();
        }
        result.context(format_args!("in step {}, `{}`", self.steps, step.text))
    }

    fn compare_answers(&mut self, Step { op, may_fail, .. }: Step<'_>) -> Checked {
        let (length, faulted) = self.session().preview(op);
        let call = Call {
            now: clock(self.steps),
            bytes: &pattern(self.steps, length),
            faulted,
        };
        let answer = self.execute(op, call.bytes)?;
        if answer == Err(Error::NoSpace) && may_fail {
            return self.check_no_space(op, length as u64);
        }
        if answer.is_ok() && self.skipped_access_time(op)? {
            return Ok(());
        }
        let expected = self.model.apply(op, &call);
        let agree = answer.map_err(Error::errno) == expected.map_err(Error::errno);
        ensure!(
            agree,
            "the answer is {answer:?}, and the model's is {expected:?}"
        );
        if may_fail { Ok(()) } else { Ok(answer?) }
    }

    fn execute(&mut self, op: Op<'_>, bytes: &[u8]) -> Checked<Result<()>> {
        match op {
            Op::Lane(lane) => self.platform.set_lane(lane),
            Op::Remount => _ = self.remount()?,
            Op::Crash => {
                self.media = self.media.power_cut();
                self.session = Some(Session::mount(&self.media, &self.platform, self.mode)?);
                let found = View::of(self.fs())?;
                found.expect(&self.model.view(), Leeway::Crash)?;
                self.model.resume_from(&found);
            }
            _ => {
                return Ok(self
                    .session
                    .as_mut()
                    .expect("the last mount failed")
                    .run(op, bytes));
            }
        }
        Ok(Ok(()))
    }

    /// The model has endless space, so this decides whether running out was fair.
    fn check_no_space(&self, op: Op<'_>, mut bytes: u64) -> Checked {
        let is_promised = bytes <= LARGEST_PROMISED && self.model.has_blocks_for(op, bytes);
        ensure!(
            !is_promised || self.fs().counters().bad_blocks > 0,
            "no space for a write to pages that have blocks"
        );
        let snapshots_hold_space = self.model.snapshot_names().next().is_some();
        match op {
            Op::Forget { .. }
            | Op::Unmap
            | Op::Reclaim
            | Op::On {
                op: FileOp::Msync, ..
            } => {
                return Err(Failure::new("no space for a step that must always work"));
            }
            Op::Unlink { .. }
            | Op::RemoveDir { .. }
            | Op::On {
                op: FileOp::Truncate { size: 0 },
                ..
            } => {
                ensure!(snapshots_hold_space, "no space for a removal");
            }
            Op::On {
                op: FileOp::Fallocate { length, .. },
                ..
            } => bytes = length,
            _ => {}
        }
        let (free, pages) = (self.fs().usage().free_blocks, bytes.div_ceil(PAGE_SIZE));
        ensure!(
            free < pages + pages / 16 + self.margin(),
            "no space, with {free} blocks free"
        );
        Ok(())
    }

    /// With fewer free blocks than this, there may be no room for metadata. Its two copies cannot
    /// both come from one dead zone.
    fn margin(&self) -> u64 {
        let info = self.fs().info();
        METADATA_BLOCKS
            + if info.protection == Protection::None {
                0
            } else {
                info.dead_zone / PAGE_SIZE
            }
    }

    /// Whether `op` was a read that a full device left unrecorded.
    fn skipped_access_time(&self, op: Op<'_>) -> Checked<bool> {
        let Op::On {
            file,
            op: FileOp::Read,
        } = op
        else {
            return Ok(false);
        };
        let unrecorded = self.fs().stat(&self.find(file)?)?.accessed != clock(self.steps);
        Ok(unrecorded && self.fs().usage().free_blocks < self.margin())
    }

    /// Compares every name, attribute and byte with the model: in the live tree, in each snapshot
    /// and behind each handle. Also checks that no client can reach a frame that it should not.
    pub fn verify(&self) -> Result<(), Failure> {
        let result = without_panic(|| {
            View::of(self.fs())?.expect(&self.model.view(), Leeway::None)?;
            self.session()
                .held_view()?
                .expect(&self.model.held_view(), Leeway::None)?;
            self.session().check_grants()
        });
        result.context(format_args!(
            "comparing with the model after step {}",
            self.steps
        ))
    }

    /// Compares the live tree and each snapshot with the model, where pages of data may be lost.
    /// Returns how many reads of a page gave [`Error::DataLost`].
    pub fn verify_readable(&self) -> Result<usize, Failure> {
        without_panic(|| {
            let found = View::of_readable(self.fs())?;
            found.expect(&self.model.view(), Leeway::None)?;
            Ok(found
                .entries
                .iter()
                .map(|entry| entry.lost_pages.len())
                .sum())
        })
    }

    /// The media offset of each page of data that the live tree or a snapshot has.
    pub fn data_frames(&self) -> Result<BTreeSet<u64>, Failure> {
        self.model.view().data_frames(self.fs())
    }

    /// Remounts, and returns a copy of the image as it was in between.
    pub fn unmounted_image(&mut self) -> Result<Arc<SimMedia>, Failure> {
        self.model.close_everything();
        self.remount()
    }

    fn remount(&mut self) -> Checked<Arc<SimMedia>> {
        self.session.take().map_or(Ok(()), Session::unmount)?;
        let image = self.media.power_cut();
        self.session = Some(Session::mount(&self.media, &self.platform, self.mode)?);
        ensure!(
            !self.fs().counters().recovered,
            "a clean image needed recovery"
        );
        Ok(image)
    }

    /// Checks that scrub and fsck find nothing, and that no block is leaked or owned twice.
    pub fn audit(&self) -> Result<(), Failure> {
        without_panic(|| super::audit::audit(self))
    }

    /// Closes every file, and deletes every snapshot and name.
    pub fn remove_everything(&mut self) -> Result<(), Failure> {
        let mut script = self.model.release_script();
        for (path, kind) in self.model.paths().into_iter().rev() {
            let verb = if kind == FileKind::Directory {
                "rmdir"
            } else {
                "unlink"
            };
            script += &format!("{verb} {path};");
        }
        self.run(&script)
    }
}
