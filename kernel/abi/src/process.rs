//! Processes: how one is started, who it acts as, and how it ended.

use core::fmt;

use crate::error::{EINVAL, Error, Result};
use crate::plain;
use crate::time::Clock;

/// The most supplementary groups that a process has.
pub const MAX_GROUPS: usize = 64;
/// The largest start block, in bytes.
pub const MAX_START_BLOCK: usize = 1 << 20;
/// The size of a process's first stack, below its start block.
pub const STACK_SIZE: usize = 8 << 20;

/// Who a process acts as. The kernel vouches for these with every request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Credentials {
    /// The user.
    pub uid: u32,
    /// The primary group.
    pub gid: u32,
    group_count: u32,
    groups: [u32; MAX_GROUPS],
}
plain!(Credentials, 12 + 4 * MAX_GROUPS);

impl Credentials {
    /// Uid 0 and gid 0.
    pub const ROOT: Self = Self {
        uid: 0,
        gid: 0,
        group_count: 0,
        groups: [0; MAX_GROUPS],
    };

    /// Fails with `EINVAL` past [`MAX_GROUPS`].
    pub fn new(uid: u32, gid: u32, groups: &[u32]) -> Result<Self> {
        let mut this = Self {
            uid,
            gid,
            group_count: groups.len() as u32,
            ..Self::ROOT
        };
        this.groups
            .get_mut(..groups.len())
            .ok_or(Error::new(EINVAL))?
            .copy_from_slice(groups);
        Ok(this)
    }

    /// The supplementary groups.
    #[inline]
    pub fn groups(&self) -> &[u32] {
        &self.groups[..MAX_GROUPS.min(self.group_count as usize)]
    }
}

/// A process's name, cut to 32 bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Name([u8; 32]);

impl Name {
    /// Keeps as much of `name` as fits.
    pub fn new(name: &[u8]) -> Self {
        Self(core::array::from_fn(|at| {
            name.get(at).copied().unwrap_or(0)
        }))
    }

    /// The name without its padding.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.as_bytes().escape_ascii().fmt(f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// An array in the caller's memory.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Span {
    /// Where it starts.
    pub address: usize,
    /// How many elements it has.
    pub len: usize,
}

impl<T> From<&[T]> for Span {
    fn from(slice: &[T]) -> Self {
        Self {
            address: slice.as_ptr() as usize,
            len: slice.len(),
        }
    }
}

/// The argument of `SYS_SPAWN`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Spawn {
    /// The bytes of a static ELF executable.
    pub image: Span,
    /// Bytes to copy to the new process, which starts with their address and length as arguments.
    pub start_block: Span,
    /// Pairs of words: a descriptor of the caller's, and its number in the new process.
    pub fds: Span,
    /// The address of its `Credentials`, or 0 for the caller's. Only uid 0 may give others.
    pub credentials: usize,
    /// Its name.
    pub name: Name,
}
plain!(Spawn, 88);

/// One record of a start block, as the runtime and init's start use it. On the wire it is a kind
/// byte, a 32-bit descriptor, a 32-bit length and the text.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum StartRecord<'a> {
    /// The next argument. The first is the program's name.
    Argument(&'a [u8]),
    /// Gives a name to one of the process's descriptors.
    Descriptor(&'a [u8], u32),
}

impl<'a> StartRecord<'a> {
    /// Appends the record to `block`.
    pub fn encode(self, block: &mut impl Extend<u8>) {
        let (kind, fd, text) = match self {
            Self::Argument(text) => (0, 0, text),
            Self::Descriptor(name, fd) => (1, fd, name),
        };
        block.extend([kind]);
        block.extend(fd.to_le_bytes());
        block.extend((text.len() as u32).to_le_bytes());
        block.extend(text.iter().copied());
    }

    /// Takes the first record off `block`.
    pub fn decode(block: &mut &'a [u8]) -> Option<Self> {
        let (&kind, rest) = block.split_first()?;
        let (&fd, rest) = rest.split_first_chunk()?;
        let (&len, rest) = rest.split_first_chunk()?;
        let (text, rest) = rest.split_at_checked(u32::from_le_bytes(len) as usize)?;
        *block = rest;
        match kind {
            0 => Some(Self::Argument(text)),
            1 => Some(Self::Descriptor(text, u32::from_le_bytes(fd))),
            _ => None,
        }
    }
}

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExitStatus {
    /// It exited with this code.
    Exited(u8),
    /// Another process killed it.
    Killed,
    /// It touched an address that is not mapped, or not with the right it needed.
    BadAccess {
        /// The address.
        address: usize,
    },
    /// It touched a mapped page that could not be provided.
    Refused {
        /// The address.
        address: usize,
        /// The scheme's reason, or `ENOMEM`.
        error: Error,
    },
    /// It caused another CPU exception.
    Exception {
        /// The exception's vector.
        vector: u8,
        /// The address of the instruction.
        address: usize,
    },
    /// Another process needed RAM when there was none, and this one held the most.
    OutOfMemory,
}

/// An [`ExitStatus`] on the wire: its kind, a number, and an address.
pub type RawStatus = [usize; 3];

impl ExitStatus {
    /// Whether it exited with code 0.
    pub fn success(self) -> bool {
        self == Self::Exited(0)
    }

    /// The status as a Unix shell gives it: the exit code, or 128 plus the matching signal.
    pub fn code(self) -> u8 {
        match self {
            Self::Exited(code) => code,
            Self::Exception { .. } => 128 + 4,
            Self::Refused { .. } => 128 + 7,
            Self::Killed | Self::OutOfMemory => 128 + 9,
            Self::BadAccess { .. } => 128 + 11,
        }
    }
}

impl From<ExitStatus> for RawStatus {
    fn from(status: ExitStatus) -> Self {
        match status {
            ExitStatus::Exited(code) => [0, code.into(), 0],
            ExitStatus::BadAccess { address } => [1, 0, address],
            ExitStatus::Refused { address, error } => [2, error.errno as usize, address],
            ExitStatus::Exception { vector, address } => [3, vector.into(), address],
            ExitStatus::Killed => [4, 0, 0],
            ExitStatus::OutOfMemory => [6, 0, 0],
        }
    }
}

impl From<RawStatus> for ExitStatus {
    fn from([kind, number, address]: RawStatus) -> Self {
        match kind {
            0 => Self::Exited(number as u8),
            1 => Self::BadAccess { address },
            2 => Self::Refused {
                address,
                error: Error::new(number as i32),
            },
            3 => Self::Exception {
                vector: number as u8,
                address,
            },
            6 => Self::OutOfMemory,
            _ => Self::Killed,
        }
    }
}

impl fmt::Display for ExitStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Exited(code) => write!(f, "exited with status {code}"),
            Self::Killed => write!(f, "killed"),
            Self::OutOfMemory => write!(f, "killed: the machine ran out of memory"),
            Self::BadAccess { address } => write!(f, "killed: bad memory access at {address:#x}"),
            Self::Refused { address, error } => {
                write!(
                    f,
                    "killed: no page for the mapping at {address:#x}: {error}"
                )
            }
            Self::Exception { vector, address } => {
                let name = match vector {
                    0 => "division error",
                    1 | 3 => "breakpoint",
                    6 => "invalid instruction",
                    12 | 13 => "protection fault",
                    16 | 19 => "floating-point error",
                    _ => "CPU exception",
                };
                write!(f, "killed: {name} (vector {vector}) at {address:#x}")
            }
        }
    }
}

/// What the kernel stores at [`Upcall::GS_OFFSET`] from a thread's GS base before it sends the thread
/// to the upcall entry. It changes no register but the instruction pointer.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Upcall {
    /// Where the thread was.
    pub instruction: usize,
    /// The status that the fault would have ended the process with, or [`Upcall::INTERRUPTED`].
    pub cause: RawStatus,
}
plain!(Upcall, 32);

impl Upcall {
    /// The word before it is the runtime's.
    pub const GS_OFFSET: usize = 8;
    /// The cause after `SYS_THREAD_INTERRUPT`.
    pub const INTERRUPTED: RawStatus = [5, 0, 0];
}

/// The most that one process may have. Its children inherit them, and nothing raises them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Limits {
    /// Bytes of private pages, of page tables, and of the shared memory that it has created.
    pub memory: u64,
    /// Descriptor numbers are below this.
    pub fds: u64,
    /// Separate mappings.
    pub mappings: u64,
    /// Threads, and so requests that wait for an answer.
    pub threads: u64,
}
plain!(Limits, 32);

impl Limits {
    /// Lowers nothing.
    pub const NONE: Self = Self {
        memory: u64::MAX,
        fds: u64::MAX,
        mappings: u64::MAX,
        threads: u64::MAX,
    };
}

/// A process, as `ps` shows it.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ProcessInfo {
    /// Its id, which is never reused. Init's is 1.
    pub pid: u64,
    /// The id of the process that started it.
    pub parent: u64,
    /// The RAM that its private pages and page tables take, in bytes.
    pub memory: u64,
    /// The page faults that it has taken.
    pub faults: u64,
    /// Its user.
    pub uid: u32,
    /// How many threads it has.
    pub threads: u32,
    /// Its name.
    pub name: Name,
}
plain!(ProcessInfo, 72);

/// The result of `SYS_SYSTEM_INFO`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct SystemInfo {
    /// How many CPUs run. They are numbered from 0, and `rdtscp` gives the current one.
    pub cpus: u64,
    /// The RAM that the kernel manages, in bytes.
    pub total_memory: u64,
    /// How much of that is free.
    pub free_memory: u64,
    /// The bytes in use on the kernel's heap.
    pub kernel_heap: u64,
    /// How long the CPUs have been halted, summed, in nanoseconds.
    pub idle_time: u64,
    /// How often a halted CPU has woken.
    pub wakeups: u64,
    /// How to tell the time.
    pub clock: Clock,
}
plain!(SystemInfo, 72);
