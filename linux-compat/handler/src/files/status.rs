//! What is known of a file or a file system: the `stat` and `statfs` families.

use linux_raw_sys::general::*;
use nova_client::{self as fs, Time};
use nova_linux_client::Kind;
use nova_protocol::{Attributes, Header, MAX_NAME, Operation, Subject, Usage};
use runtime::abi::PAGE_SIZE;
use runtime::flag::CallFlags;
use zerocopy::{FromZeros, IntoBytes};

use super::place::Place;
use super::{Mount, Object, table};
use crate::cpu::user::{Data, PathRoom, Text, User};
use crate::errno::*;
use crate::task::ids;

/// The number by which `statfs` names NOVA inside Linux.
const NOVA_MAGIC: i64 = 0x4e4f_5641;
const READ_ONLY_MOUNT: i64 = 1;

/// What has a file, as `st_dev` tells.
#[derive(Clone, Copy)]
pub enum Keeper {
    Root = 1,
    Streams,
    Nova,
    Temporary,
}

pub struct Status {
    pub keeper: Keeper,
    pub file: Attributes,
}

impl Status {
    #[inline(always)]
    pub fn of(place: &Place) -> Result<Self> {
        let keeper = match place.mount() {
            Some(Mount::Nova) => Keeper::Nova,
            Some(Mount::Temporary) => Keeper::Temporary,
            None => return Self::of_unstored(place),
        };
        Ok(Self {
            keeper,
            file: *place.ask(ENOENT, |path| fs::metadata(path))?,
        })
    }

    fn of_unstored(place: &Place) -> Result<Self> {
        let description = match place {
            Place::Root(node) => return Ok(node.status()),
            Place::Open(description) => description,
            _ => return Err(ENOENT),
        };
        Ok(match &description.object {
            Object::Root(node, _) => node.status(),
            Object::Device(device, _) => device.status(),
            _ => {
                let stream = description.stream(EBADF)?;
                let kind = match stream.kind() {
                    Kind::Terminal => return Ok(crate::root::Device::Terminal.status()),
                    Kind::Pipe => S_IFIFO,
                    Kind::Socket => S_IFSOCK,
                    _ => 0,
                };
                let mut status = Self::plain(Keeper::Streams, stream.id(), kind | 0o600);
                (status.file.uid, status.file.gid) = ids::effective();
                status
            }
        })
    }

    /// That of an empty file of user 0, which dates from the boot.
    pub fn plain(keeper: Keeper, ino: u64, mode: u32) -> Self {
        let boot = Time::new(crate::time::boot_time().as_secs() as i64, 0);
        let (accessed, modified, changed, created) = (boot, boot, boot, boot);
        Self {
            keeper,
            file: Attributes {
                ino,
                mode,
                links: 1,
                accessed,
                modified,
                changed,
                created,
                ..FromZeros::new_zeroed()
            },
        }
    }

    /// The top four bits of the mode.
    pub fn file_type(&self) -> u32 {
        self.file.mode >> 12
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.keeper as u32, self.file.ino) == (other.keeper as u32, other.file.ino)
    }

    #[inline(always)]
    fn to_stat(&self) -> stat {
        let file = &self.file;
        stat {
            st_dev: self.keeper as u64,
            st_ino: file.ino,
            st_nlink: file.links.into(),
            st_mode: file.mode,
            st_uid: file.uid,
            st_gid: file.gid,
            st_rdev: file.device,
            st_size: file.size as i64,
            st_blksize: PAGE_SIZE as i64,
            st_blocks: file.blocks as i64,
            st_atime: file.accessed.seconds as u64,
            st_atime_nsec: file.accessed.nanoseconds as u64,
            st_mtime: file.modified.seconds as u64,
            st_mtime_nsec: file.modified.nanoseconds as u64,
            st_ctime: file.changed.seconds as u64,
            st_ctime_nsec: file.changed.nanoseconds as u64,
            ..Data::zeroed()
        }
    }

    fn to_statx(&self) -> statx {
        let file = &self.file;
        let time = |time: Time| statx_timestamp {
            tv_sec: time.seconds,
            tv_nsec: time.nanoseconds as u32,
            __reserved: 0,
        };
        statx {
            stx_mask: STATX_BASIC_STATS | STATX_BTIME,
            stx_blksize: PAGE_SIZE as u32,
            stx_nlink: file.links,
            stx_uid: file.uid,
            stx_gid: file.gid,
            stx_mode: file.mode as u16,
            stx_ino: file.ino,
            stx_size: file.size,
            stx_blocks: file.blocks,
            stx_atime: time(file.accessed),
            stx_btime: time(file.created),
            stx_ctime: time(file.changed),
            stx_mtime: time(file.modified),
            stx_rdev_major: (file.device >> 8 & 0xfff) as u32,
            stx_rdev_minor: (file.device & 0xff | file.device >> 12 & 0xf_ff00) as u32,
            stx_dev_minor: self.keeper as u32,
            ..Data::zeroed()
        }
    }
}

#[inline(always)]
fn status_at(directory: i32, path: Text, flags: u32) -> Result<Status> {
    require(
        flags & !(AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE) == 0,
        EINVAL,
    )?;
    Status::of(&Place::at(directory, path, flags, &mut PathRoom::new())?)
}

#[inline]
pub fn fstatat(directory: i32, path: Text, out: User<stat>, flags: u32) -> Result {
    out.write(&status_at(directory, path, flags)?.to_stat())
}

pub fn fstat(fd: i32, out: User<stat>) -> Result {
    out.write(&Status::of(&Place::of(table::get_any(fd)?))?.to_stat())
}

pub fn statx(directory: i32, path: Text, flags: u32, wanted: u32, out: User<statx>) -> Result {
    require(flags & AT_STATX_SYNC_TYPE != AT_STATX_SYNC_TYPE, EINVAL)?;
    require(wanted & STATX__RESERVED == 0, EINVAL)?;
    out.write(&status_at(directory, path, flags)?.to_statx())
}

pub fn statfs(path: Text, out: User<statfs>) -> Result {
    out.write(&file_system_of(&Place::at(
        AT_FDCWD,
        path,
        0,
        &mut PathRoom::new(),
    )?)?)
}

pub fn fstatfs(fd: i32, out: User<statfs>) -> Result {
    out.write(&file_system_of(&Place::of(table::get_any(fd)?))?)
}

fn file_system_of(place: &Place) -> Result<statfs> {
    let mut answer = statfs {
        f_bsize: PAGE_SIZE as i64,
        f_frsize: PAGE_SIZE as i64,
        f_namelen: MAX_NAME as i64,
        ..Data::zeroed()
    };
    answer.f_fsid.val[0] = Status::of(place)?.keeper as i32;
    let Some(mount) = place.mount() else {
        return Ok(statfs {
            f_type: RAMFS_MAGIC.into(),
            f_flags: READ_ONLY_MOUNT,
            ..answer
        });
    };
    let usage = usage(mount)?;
    Ok(statfs {
        f_type: NOVA_MAGIC,
        f_blocks: usage.blocks as i64,
        f_bfree: usage.free_blocks as i64,
        f_bavail: usage.free_blocks as i64,
        f_files: (usage.inodes + usage.free_inodes) as i64,
        f_ffree: usage.free_inodes as i64,
        ..answer
    })
}

/// The client library's own function knows of only one file system.
fn usage(mount: Mount) -> Result<Usage> {
    let header = Header {
        operation: Operation::Usage,
        subject: Subject::Handle,
        variant: 0,
        path_length: 0,
    };
    let mut usage = Usage::new_zeroed();
    table::root(mount)?.file(EIO)?.fd().call(
        usage.as_mut_bytes(),
        CallFlags::READ,
        &[header.to_word(), 0, 0],
    )?;
    Ok(usage)
}
