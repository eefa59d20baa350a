//! The character devices in `/dev`.

use core::arch::x86_64::{__cpuid, _rdrand64_step};

use linux_raw_sys::general::{GRND_INSECURE, GRND_NONBLOCK, GRND_RANDOM, S_IFCHR};

use crate::cpu::user::{Buffer, User};
use crate::errno::*;
use crate::files::status::{Keeper, Status};
use crate::files::{Object, Special};
use crate::task::server;

/// How often to ask the CPU for a random word before giving up, as Intel advises.
const RDRAND_TRIES: usize = 10;

/// Each has Linux's number for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Device {
    Null = 0x103,
    Zero = 0x105,
    Full = 0x107,
    Random = 0x108,
    Urandom = 0x109,
    Terminal = 0x500,
}

impl Device {
    pub const ALL: [Self; 6] = [
        Self::Null,
        Self::Zero,
        Self::Full,
        Self::Random,
        Self::Urandom,
        Self::Terminal,
    ];

    pub fn with_number(number: u64) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|&device| device as u64 == number)
    }

    pub fn path(self) -> &'static str {
        match self {
            Self::Null => "/dev/null",
            Self::Zero => "/dev/zero",
            Self::Full => "/dev/full",
            Self::Random => "/dev/random",
            Self::Urandom => "/dev/urandom",
            Self::Terminal => "/dev/tty",
        }
    }

    pub fn status(self) -> Status {
        let mut status = Status::plain(
            Keeper::Root,
            super::inode_number(self.path().as_bytes()),
            S_IFCHR | 0o666,
        );
        status.file.device = self as u64;
        status
    }

    pub fn open(self, file: Special) -> Result<Object> {
        Ok(match self {
            Self::Terminal => Object::Stream(server().terminal()?, file),
            _ => Object::Device(self, file),
        })
    }

    pub fn read(self, into: Buffer) -> Result<usize> {
        let (mut done, mut piece) = (0, [0; 2048]);
        while done < into.len && self != Self::Null {
            let piece = &mut piece[..(into.len - done).min(2048)];
            if matches!(self, Self::Random | Self::Urandom) {
                fill_randomly(piece)?;
            }
            done += into.after(done).fill(piece)?;
        }
        Ok(done)
    }

    pub fn write(self, len: usize) -> Result<usize> {
        require(self != Self::Full, ENOSPC).map(|()| len)
    }
}

pub fn getrandom(start: User<u8>, len: usize, flags: u32) -> Result<usize> {
    require(
        flags & !(GRND_NONBLOCK | GRND_RANDOM | GRND_INSECURE) == 0,
        EINVAL,
    )?;
    require(
        flags | GRND_NONBLOCK != GRND_NONBLOCK | GRND_RANDOM | GRND_INSECURE,
        EINVAL,
    )?;
    Device::Urandom.read(Buffer { start, len })
}

/// The CPU's generator is the only source.
#[expect(unsafe_code, reason = "an instruction that not every CPU has")]
pub fn fill_randomly(bytes: &mut [u8]) -> Result {
    require(__cpuid(1).ecx & 1 << 30 != 0, ENOSYS)?;
    for chunk in bytes.chunks_mut(8) {
        let mut word = 0;
        // SAFETY: the CPU has the instruction.
        let draw = |_| unsafe { _rdrand64_step(&mut word) } == 1;
        require((0..RDRAND_TRIES).any(draw), EIO)?;
        chunk.copy_from_slice(&word.to_le_bytes()[..chunk.len()]);
    }
    Ok(())
}
