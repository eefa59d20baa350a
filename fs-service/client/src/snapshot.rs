//! Taking, listing, deleting and returning to snapshots. Each one's files can be read under
//! `/.snapshots/NAME`. Changes are for user 0 and the owner of the root directory.

use alloc::vec::Vec;

use nova_protocol::{Operation, SnapshotRecord, Time};
use zerocopy::FromBytes;

use crate::Result;
use crate::request::Request;

/// A snapshot, as [`snapshots`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name under `/.snapshots`.
    pub name: Vec<u8>,
    /// Its number. Later snapshots have higher ones, and none is used twice.
    pub id: u64,
    /// When it was taken.
    pub taken: Time,
    /// The bytes that deleting only it would free.
    pub exclusive_bytes: u64,
}

/// Takes a snapshot of the whole file system, stores to mappings included.
pub fn create_snapshot(name: impl AsRef<[u8]>) -> Result<()> {
    Request::global(Operation::CreateSnapshot)?
        .name(name.as_ref())
        .run_explained()
}

/// Deletes a snapshot. Its space comes back in the background.
pub fn delete_snapshot(name: impl AsRef<[u8]>) -> Result<()> {
    Request::global(Operation::DeleteSnapshot)?
        .name(name.as_ref())
        .run_explained()
}

/// Returns the file system to a snapshot. It refuses while any file but a directory is open or
/// mapped, and discards later snapshots only with `force`.
pub fn rollback(name: impl AsRef<[u8]>, force: bool) -> Result<()> {
    Request::global(Operation::Rollback)?
        .variant(force.into())
        .name(name.as_ref())
        .run_explained()
}

/// Every snapshot, oldest first.
pub fn snapshots() -> Result<Vec<Snapshot>> {
    const BATCH: usize = 128;
    let mut all: Vec<Snapshot> = Vec::new();
    loop {
        let first_id = all.last().map_or(0, |last| last.id + 1);
        let mut request = Request::global(Operation::ListSnapshots)?.arguments(first_id, 0);
        let (count, output) = request.send(BATCH * size_of::<SnapshotRecord>())?;
        let records = output.chunks(size_of::<SnapshotRecord>()).take(count);
        all.extend(
            records
                .flat_map(SnapshotRecord::read_from_bytes)
                .map(|record| Snapshot {
                    name: record.name[..record.name_length.into()].into(),
                    id: record.id,
                    taken: record.taken,
                    exclusive_bytes: record.exclusive_bytes,
                }),
        );
        if count < BATCH {
            return Ok(all);
        }
    }
}
