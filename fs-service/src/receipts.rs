//! Makes each request take effect exactly once, although the service may die at any instruction.
//!
//! The kernel delivers an unanswered request again. Its [`Receipt`] says whether it has happened.
//! A request that is not safe to repeat has at most one commit on the media and one [`Effect`] on
//! a handle, and goes through these stages:
//!
//! | Stage | Means | A successor |
//! | --- | --- | --- |
//! | `BEGUN` | nothing has happened | runs it again |
//! | `COMMITTING` | the commit may have happened | asks the media |
//! | `DECIDED` | it has happened | applies the effect |
//! | `DONE` | the handle shows it too | repeats the answer |
//!
//! The lock that guards a handle's field is held until `DONE`, so applying an effect twice can
//! never undo a later request.

use core::sync::atomic::Ordering::{Relaxed, Release};

use nova::{Commit, Media};
use zerocopy::TryFromBytes;

use crate::handles::Handle;
use crate::kill_point;
use crate::lasting::{Lasting, Receipt, Record};

const BEGUN: u64 = 0;
const COMMITTING: u64 = 1;
const DECIDED: u64 = 2;
const DONE: u64 = 3;

/// Values of [`Receipt::blame`].
const UNPROVEN: u64 = 0;
const RUNNING_ALONE: u64 = 1;
const CRASHED_ALONE: u64 = 2;

/// Which field of a handle a request sets.
#[derive(Clone, Copy, PartialEq, Eq, TryFromBytes)]
#[repr(u64)]
pub enum Effect {
    None,
    Offset,
    /// The offset, to the size that the commit gives the file.
    OffsetToEnd,
    Mappings,
    /// The inode number, which opens the handle, or with 0 closes it.
    File,
    /// The inode number, to that of the file that the commit makes or empties.
    OpenCommitted,
}

/// What to do with a request that has just arrived.
pub enum Verdict {
    Run,
    /// The service crashed while it had this request, so nothing else may run beside it. If that
    /// happens again, there is no doubt about the cause.
    RunAlone,
    /// It has happened, and its answer was lost.
    Repeat,
    /// It has crashed the service twice.
    Refuse,
}

#[derive(Clone, Copy)]
pub struct Receipts(&'static Lasting);

impl Receipts {
    pub fn new(lasting: &'static Lasting) -> Self {
        Self(lasting)
    }

    #[inline]
    pub fn in_slot(self, slot: u16) -> &'static Receipt {
        &self.0.receipts[usize::from(slot)]
    }

    /// Opens the receipt of a request that has been delivered `attempt` times before.
    #[inline]
    pub fn begin(self, id: u64, attempt: u32) -> (&'static Receipt, Verdict) {
        let (receipt, used) = (self.in_slot(id as u16), &self.0.header.receipts_used);
        if attempt > 0 && receipt.id.load(Relaxed) == id {
            return (receipt, receipt.resume());
        }
        if used.load(Relaxed) <= id & 0xffff {
            used.fetch_max((id & 0xffff) + 1, Release);
        }
        receipt.stage.store(BEGUN, Release);
        receipt.plan(0, Effect::None, 0, 0);
        receipt.crashes.store(0, Release);
        receipt.blame.store(UNPROVEN, Release);
        receipt.id.store(id, Release);
        let cancelled = receipt.cancelled.load(Relaxed);
        if cancelled != 0 && !receipt.is_cancelled() {
            // Tags come round again.
            _ = receipt
                .cancelled
                .compare_exchange(cancelled, 0, Relaxed, Relaxed);
        }
        (receipt, Verdict::Run)
    }

    /// Finishes or forgets all that the last instance had under way. It must come before the mount,
    /// which moves the evidence.
    pub fn settle(self, media: &dyn Media, after_crash: bool) {
        let used = self.0.header.receipts_used.load(Relaxed) as usize;
        for receipt in &self.0.receipts[..used] {
            if receipt.stage.load(Relaxed) == COMMITTING {
                let happened = receipt.commit().happened(media);
                receipt
                    .stage
                    .store(if happened { DECIDED } else { BEGUN }, Release);
                kill_point!(Settling);
            }
            if receipt.stage.load(Relaxed) == DECIDED {
                receipt.apply(&self.0.handles[receipt.handle.load(Relaxed) as usize]);
            }
            receipt.crashes.fetch_add(after_crash.into(), Release);
            if receipt.blame.load(Relaxed) == RUNNING_ALONE {
                let blame = if after_crash { CRASHED_ALONE } else { UNPROVEN };
                receipt.blame.store(blame, Release);
            }
        }
    }
}

impl Receipt {
    #[cold]
    fn resume(&self) -> Verdict {
        if self.stage.load(Relaxed) == DONE {
            return Verdict::Repeat;
        }
        self.plan(0, Effect::None, 0, 0);
        match (self.crashes.load(Relaxed), self.blame.load(Relaxed)) {
            (_, CRASHED_ALONE) => Verdict::Refuse,
            (0, _) => Verdict::Run,
            _ => Verdict::RunAlone,
        }
    }

    /// Runs `work`, which is then to blame for any crash.
    pub fn alone<R>(&self, work: impl FnOnce() -> R) -> R {
        self.blame.store(RUNNING_ALONE, Release);
        let result = work();
        self.blame.store(UNPROVEN, Release);
        result
    }

    /// Says what the request's commit will mean. Without this, it means an answer of 0.
    #[inline]
    pub fn plan(&self, answer: u64, effect: Effect, handle: u64, value: u64) {
        self.answer.store(answer, Release);
        self.handle.store(handle, Release);
        self.value.store(value, Release);
        self.effect.store(effect as u64, Release);
    }

    #[inline]
    pub fn before_commit(&self, commit: &Commit) {
        for (kept, word) in self.commit.iter().zip(commit.to_words()) {
            kept.store(word, Release);
        }
        self.stage.store(COMMITTING, Release);
    }

    #[inline]
    pub fn after_commit(&self) {
        self.stage.store(DECIDED, Release);
    }

    #[inline]
    pub fn has_committed(&self) -> bool {
        self.stage.load(Relaxed) == DECIDED
    }

    /// Drops the plan of a request that has failed, so that a successor would run it again.
    pub fn abandon(&self) {
        self.stage.store(BEGUN, Release);
        self.plan(0, Effect::None, 0, 0);
    }

    /// Sets a field of `handle`, as one action with any commit that the request has made. After a
    /// commit, this must mean the same as its [`plan`](Self::plan).
    #[inline]
    pub fn carry_out(&self, answer: u64, effect: Effect, handle: Handle, value: u64) {
        self.plan(answer, effect, handle.number, value);
        self.stage.store(DECIDED, Release);
        kill_point!(Decided);
        self.apply(handle.record);
    }

    #[inline]
    fn apply(&self, record: &Record) {
        let (effect, value) = (self.effect.load(Relaxed), self.value.load(Relaxed));
        match zerocopy::try_transmute!(effect).unwrap_or(Effect::None) {
            Effect::None => {}
            Effect::Offset => record.offset.store(value, Release),
            Effect::OffsetToEnd => record.offset.store(self.commit().size(), Release),
            Effect::Mappings => record.mappings.store(value, Release),
            Effect::File => record.ino.store(value, Release),
            Effect::OpenCommitted => record.ino.store(self.commit().ino(), Release),
        }
        self.stage.store(DONE, Release);
    }

    fn commit(&self) -> Commit {
        Commit::from_words(self.commit.each_ref().map(|word| word.load(Relaxed)))
    }

    /// Notes that the client of the request with this tag has stopped waiting. Another worker may
    /// be about to park that request.
    pub fn cancel(&self, tag: u32) {
        self.cancelled.store(u64::from(tag) + 1, Release);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed) == u64::from(self.id.load(Relaxed) as u32) + 1
    }
}
