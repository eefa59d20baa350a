//! Our extensions that concern the whole file system: its space, its snapshots and its health.

use alloc::string::ToString;
use core::sync::atomic::Ordering::Acquire;

use nova::FileSystem;
use nova_protocol::{Counters, Damage, Header, Operation, ScrubTotals, SnapshotRecord};
use runtime::error::{EINVAL, EOPNOTSUPP, EPERM};

use super::convert::{self, copy_what_fits, put, split};
use super::{Answer, Call, Deferred};
use crate::failure::{Failure, Result, require};
use crate::kill_point;

impl Call<'_> {
    pub(super) fn about_the_volume(
        self,
        header: Header,
        a: u64,
        body: &mut [u8],
    ) -> Result<Answer> {
        let Self { fs, who, .. } = self;
        Ok(match header.operation {
            Operation::Usage => put(&convert::usage(&fs.usage()), body).map(drop)?.into(),
            Operation::Counters => put(&self.counters(), body).map(drop)?.into(),
            Operation::Activity => self.activity(body)?.into(),
            Operation::Trace => self.trace(a, body)?.into(),
            Operation::ListSnapshots => self.list_snapshots(a, body)?.into(),
            Operation::CreateSnapshot => {
                let (name, room) = split(body, a)?;
                kill_point!(Snapshot);
                explain(fs.create_snapshot(name, who).map_err(Failure::from), room)?.into()
            }
            Operation::DeleteSnapshot => {
                let (name, room) = split(body, a)?;
                explain(fs.delete_snapshot(name, who).map_err(Failure::from), room)?.into()
            }
            Operation::Rollback => {
                let ((name, room), force) = (split(body, a)?, header.variant == 1);
                explain(self.service.check_rollback(fs, name, force, who), room)?;
                let name = name.into();
                Answer::Deferred(Deferred::Rollback { name, force })
            }
            Operation::Scrub => {
                require(who.uid == 0, EPERM)?;
                require(body.len() >= size_of::<ScrubTotals>(), EINVAL)?;
                Answer::Deferred(Deferred::Scrub)
            }
            Operation::Unmount => {
                require(who.uid == 0, EPERM)?;
                Answer::Deferred(Deferred::Unmount)
            }
            _ => return Err(Failure::Refused(EOPNOTSUPP)),
        })
    }

    fn counters(self) -> Counters {
        // Read first, so that whoever sees a machine check counted also sees its repair.
        let machine_checks = self.service.machine_checks.load(Acquire);
        let counters = self.fs.counters();
        Counters {
            recovered: counters.recovered.into(),
            machine_checks,
            metadata_repaired: counters.metadata_repaired,
            metadata_lost: counters.metadata_lost,
            data_repaired: counters.data_repaired,
            data_lost: counters.data_lost,
            bad_blocks: counters.bad_blocks,
            handles: self.service.handles.count(),
            mappings: self.service.mapped.count(),
            locks: self.service.locks.count(),
            waiting: self.service.waiting.lock().total(),
            restarts: self.service.restarts,
        }
    }

    fn list_snapshots(self, first_id: u64, into: &mut [u8]) -> Result<u64> {
        let rooms = into.chunks_exact_mut(size_of::<SnapshotRecord>());
        let first = first_id.try_into().unwrap_or(u32::MAX);
        let snapshots = self.fs.snapshots_from(first, rooms.len());
        for (snapshot, room) in snapshots.iter().zip(rooms) {
            put(&convert::snapshot(snapshot), room)?;
        }
        Ok(snapshots.len() as u64)
    }
}

/// Passes `outcome` on, after putting the reason for a failure into `room`.
pub fn explain(outcome: Result<()>, room: &mut [u8]) -> Result<()> {
    outcome.inspect_err(|failure| _ = copy_what_fits(failure.to_string().as_bytes(), room))
}

/// Scrubs, and fills `into` with the totals and as much of the damage as fits.
pub fn scrub(fs: &FileSystem, into: &mut [u8]) -> Result<()> {
    let report = fs.scrub(|_, _| {})?;
    let totals = ScrubTotals {
        inodes: report.inodes,
        pages: report.pages,
        repaired: report.repaired,
        damaged: report.damaged.len() as u64,
    };
    let rest = put(&totals, into)?;
    for (damage, room) in report
        .damaged
        .iter()
        .zip(rest.chunks_exact_mut(size_of::<Damage>()))
    {
        put(
            &Damage {
                ino: damage.ino,
                page: damage.page.unwrap_or(Damage::METADATA),
            },
            room,
        )?;
    }
    Ok(())
}
