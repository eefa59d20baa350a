//! Between the library's values and the protocol's records, and in and out of payloads.

use nova::limits::PAGE_SIZE;
use nova::{FallocateMode, SetTime, SnapshotInfo, Stat, Timestamp};
use nova_protocol::{
    Allocation, Attributes, Changes, KEEP, MAX_NAME, Record, SnapshotRecord, Time, Usage, XattrMode,
};
use runtime::error::{EINVAL, EOPNOTSUPP};
use zerocopy::TryFromBytes;

use crate::failure::{Failure, Result};

const INVALID: Failure = Failure::Refused(EINVAL);

/// The first `length` bytes, which are input, and the rest.
#[inline]
pub fn split(payload: &mut [u8], length: u64) -> Result<(&[u8], &mut [u8])> {
    let (input, rest) = payload
        .split_at_mut_checked(length as usize)
        .ok_or(INVALID)?;
    Ok((input, rest))
}

/// The record that `bytes` are.
pub fn take<T: Record>(bytes: &[u8]) -> Result<T> {
    T::read_from_bytes(bytes).map_err(|_| INVALID)
}

/// Puts `record` at the start of `room`, and returns the rest.
#[inline]
pub fn put<'a, T: Record>(record: &T, room: &'a mut [u8]) -> Result<&'a mut [u8]> {
    let (start, rest) = room.split_at_mut_checked(size_of::<T>()).ok_or(INVALID)?;
    start.copy_from_slice(record.as_bytes());
    Ok(rest)
}

/// Returns how many bytes did.
pub fn copy_what_fits(bytes: &[u8], room: &mut [u8]) -> usize {
    let count = bytes.len().min(room.len());
    room[..count].copy_from_slice(&bytes[..count]);
    count
}

fn time(time: Timestamp) -> Time {
    Time::new(time.seconds, time.nanoseconds.into())
}

#[inline]
pub fn attributes(stat: &Stat) -> Attributes {
    Attributes {
        ino: stat.ino,
        size: stat.size,
        blocks: stat.pages * (PAGE_SIZE / 512),
        device: stat.device,
        mode: stat.kind.mode_bits() | stat.mode,
        links: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        accessed: time(stat.accessed),
        modified: time(stat.modified),
        changed: time(stat.changed),
        created: time(stat.created),
    }
}

/// Redox's `Stat` word by word, since the structure's own bytes would show its padding.
pub fn redox_stat(stat: &Stat) -> [u64; 13] {
    const _: () = assert!(size_of::<runtime::abi::data::Stat>() == 13 * 8);
    let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
    let Attributes {
        ino,
        size,
        blocks,
        mode,
        links,
        uid,
        gid,
        ..
    } = attributes(stat);
    let times = [stat.modified, stat.accessed, stat.changed];
    let times = times.map(|time| [time.seconds as u64, time.nanoseconds.into()]);
    let mut words = [0; 13];
    words[1..7].copy_from_slice(&[
        ino,
        pair(mode, links),
        pair(uid, gid),
        size,
        PAGE_SIZE,
        blocks,
    ]);
    words[7..].copy_from_slice(times.as_flattened());
    words
}

pub fn usage(usage: &nova::Usage) -> Usage {
    Usage {
        block_size: PAGE_SIZE,
        blocks: usage.blocks,
        free_blocks: usage.free_blocks,
        inodes: usage.inodes,
        free_inodes: usage.free_inodes,
        manifest_bytes: usage.manifest_bytes,
    }
}

/// Redox's `StatVfs`.
pub fn redox_usage(usage: &nova::Usage) -> [u64; 4] {
    [
        PAGE_SIZE,
        usage.blocks,
        usage.free_blocks,
        usage.free_blocks,
    ]
}

pub fn snapshot(snapshot: &SnapshotInfo) -> SnapshotRecord {
    let mut name = [0; MAX_NAME];
    SnapshotRecord {
        id: snapshot.id.into(),
        taken: time(snapshot.taken),
        exclusive_bytes: snapshot.exclusive_bytes,
        name_length: copy_what_fits(&snapshot.name, &mut name) as u8,
        name,
    }
}

pub fn changes(given: Changes) -> Result<nova::Changes> {
    let unless_kept = |value| (value != KEEP).then_some(value);
    let mut changes = nova::Changes::default();
    changes.mode = unless_kept(given.mode).map(|mode| mode & 0o7777);
    changes.uid = unless_kept(given.uid);
    changes.gid = unless_kept(given.gid);
    changes.accessed = new_time(given.accessed)?;
    changes.modified = new_time(given.modified)?;
    Ok(changes)
}

fn new_time(
    Time {
        seconds,
        nanoseconds,
    }: Time,
) -> Result<Option<SetTime>> {
    Ok(match Time::new(0, nanoseconds) {
        Time::KEEP => None,
        Time::NOW => Some(SetTime::Now),
        _ => {
            let nanoseconds = nanoseconds.try_into().map_err(|_| INVALID)?;
            Some(SetTime::To(Timestamp {
                seconds,
                nanoseconds,
            }))
        }
    })
}

pub fn allocation(variant: u16) -> Result<FallocateMode> {
    let known = Allocation::try_read_from_bytes(&variant.to_ne_bytes()).ok();
    Ok(match known.ok_or(Failure::Refused(EOPNOTSUPP))? {
        Allocation::Allocate => FallocateMode::Allocate,
        Allocation::AllocateKeepSize => FallocateMode::AllocateKeepSize,
        Allocation::PunchHole => FallocateMode::PunchHole,
        Allocation::ZeroRange => FallocateMode::ZeroRange,
        Allocation::ZeroRangeKeepSize => FallocateMode::ZeroRangeKeepSize,
        _ => return Err(Failure::Refused(EOPNOTSUPP)),
    })
}

pub fn xattr_mode(variant: u16) -> Result<nova::XattrMode> {
    Ok(
        match XattrMode::try_read_from_bytes(&variant.to_ne_bytes()).map_err(|_| INVALID)? {
            XattrMode::Any => nova::XattrMode::Any,
            XattrMode::Create => nova::XattrMode::Create,
            XattrMode::Replace => nova::XattrMode::Replace,
        },
    )
}
