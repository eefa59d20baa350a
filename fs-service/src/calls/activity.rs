//! The counts and the trace of a mount with `counters` or `trace`.

use alloc::string::String;
use core::sync::atomic::Ordering::Relaxed;

use nova_protocol::{Count, Header, Operation as Extension};
use runtime::error::{EBUSY, EOPNOTSUPP, EPERM};
use runtime::flag::StdFsCallKind;
use runtime::scheme::Operation;

use super::Call;
use super::convert::{copy_what_fits, put};
use crate::failure::{Failure, Result, require};

const NOT_ASKED_FOR: Failure = Failure::Refused(EOPNOTSUPP);

/// The text of the trace, kept while one process reads it in parts.
pub struct TraceInTransit {
    reader: u64,
    text: String,
}

impl Call<'_> {
    pub(super) fn activity(self, into: &mut [u8]) -> Result<u64> {
        require(self.who.uid == 0, EPERM)?;
        let (activity, rare) = (self.fs.activity().ok_or(NOT_ASKED_FOR)?, self.fs.counters());
        let operations = activity.operations.iter();
        let totals = [
            ("operations", operations.clone().map(|each| each.1).sum()),
            ("round trips", self.service.round_trips.load(Relaxed)),
            ("faults", activity.faults),
            ("flushed lines", activity.flushed_lines),
            ("fences", activity.fences),
            ("bytes loaded", activity.loaded_bytes),
            ("data bytes stored", activity.data_bytes),
            ("metadata bytes stored", activity.metadata_bytes),
            ("journal bytes stored", activity.journal_bytes),
            (
                "checksum and parity bytes stored",
                activity.redundancy_bytes,
            ),
            ("log pages freed by fast cleaning", rare.fast_cleaned_pages),
            (
                "log pages freed by thorough cleaning",
                rare.thorough_cleaned_pages,
            ),
            ("bytes of DRAM", rare.dram_bytes),
            ("metadata repaired", rare.metadata_repaired),
            ("data pages repaired", rare.data_repaired),
        ];
        let rooms = into.chunks_exact_mut(size_of::<Count>());
        let mut filled = 0;
        for (&(text, value), room) in totals.iter().chain(operations).zip(rooms) {
            let mut name = [0; _];
            copy_what_fits(text.as_bytes(), &mut name);
            put(&Count { value, name }, room)?;
            filled += 1;
        }
        Ok(filled)
    }

    pub(super) fn trace(self, offset: u64, into: &mut [u8]) -> Result<u64> {
        require(self.who.uid == 0, EPERM)?;
        let mut kept = self.service.trace.lock();
        if offset == 0 {
            *kept = None;
            let (reader, text) = (self.pid, self.fs.trace().ok_or(NOT_ASKED_FOR)?);
            *kept = Some(TraceInTransit { reader, text });
        }
        let ours = kept.as_ref().filter(|trace| trace.reader == self.pid);
        let text = ours.ok_or(Failure::Refused(EBUSY))?.text.as_bytes();
        let copied = copy_what_fits(text.get(offset as usize..).unwrap_or_default(), into);
        if copied < into.len() {
            *kept = None;
        }
        Ok(copied as u64)
    }
}

/// What a request is called in the counts and the trace.
pub fn name_of(operation: Operation) -> &'static str {
    match operation {
        Operation::Open { .. } => "open",
        Operation::Close => "close",
        Operation::Read { .. } => "read",
        Operation::Write { .. } => "write",
        Operation::Seek { .. } => "seek",
        Operation::Size => "stat",
        Operation::Sync => "fsync",
        Operation::Chown { .. } => "change",
        Operation::Map { .. } => "map",
        Operation::Unmap { .. } => "unmap",
        Operation::Msync { .. } => "msync",
        Operation::Fault { .. } => "fault",
        Operation::StdFsCall { words, .. } => {
            StdFsCallKind::try_from_raw(words[0] as u8).map_or(OTHER, name_of_standard)
        }
        Operation::Call { words, .. } => {
            Header::from_word(words[0]).map_or(OTHER, |header| name_of_extension(header.operation))
        }
        _ => OTHER,
    }
}

const OTHER: &str = "other";

fn name_of_standard(kind: StdFsCallKind) -> &'static str {
    match kind {
        StdFsCallKind::Unlinkat => "unlink",
        StdFsCallKind::Frenameat => "rename",
        StdFsCallKind::Flinkat => "link",
        StdFsCallKind::Getdents => "list",
        StdFsCallKind::Fsync => "fsync",
        StdFsCallKind::Ftruncate => "truncate",
        StdFsCallKind::Fstat => "stat",
        StdFsCallKind::Fchmod | StdFsCallKind::Futimens => "change",
        _ => OTHER,
    }
}

fn name_of_extension(operation: Extension) -> &'static str {
    use Extension::*;
    match operation {
        Stat => "stat",
        Change => "change",
        Access => "access",
        Create => "create",
        ReadLink => "readlink",
        Link => "link",
        Allocate => "fallocate",
        GetXattr | SetXattr | RemoveXattr | ListXattrs => "xattr",
        ListSnapshots | CreateSnapshot | DeleteSnapshot => "snapshot",
        Lock | TestLock => "lock",
        _ => OTHER,
    }
}
