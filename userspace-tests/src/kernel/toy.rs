//! A scheme that does whatever a test tells it. Its one file shows one of two banks of memory.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::HUGE_PAGE_SIZE;
use runtime::capability::Rights;
use runtime::error::{ECANCELED, ENOSPC, EOPNOTSUPP};
use runtime::flag::CallFlags;
use runtime::memory::MapFlags;
use runtime::scheme::{
    AWAIT_CLOSE, FaultFlags, NewFdFlags, Operation, Reply, Request, Run, Socket,
};

use super::*;

pub const FILE_PAGES: u64 = (HUGE_PAGE_SIZE / PAGE_SIZE) as u64;
/// A fault here is never answered.
pub const STALLED_PAGE: u64 = FILE_PAGES;
pub const OBJECT: u64 = 77;

/// Reverses the payload.
pub const REVERSE: u64 = 0;
/// Answers the sum of the caller's uid, gid and groups.
pub const WHO: u64 = 1;
/// Is answered only when it is cancelled.
pub const PARK: u64 = 2;
/// Ends the daemon as many times as its argument says, then answers the attempt.
pub const CRASH: u64 = 3;
pub const WRITE_PROTECT: u64 = 4;
pub const REVOKE: u64 = 5;
/// Puts the bank that its argument names behind the file.
pub const SWAP: u64 = 6;
/// Answers the second handle.
pub const OTHER: u64 = 7;
/// Answers the CPU that the daemon is on.
pub const WHERE: u64 = 8;
/// Tells the kernel whether the scheme is synced.
pub const SET_SYNCED: u64 = 9;

/// What the daemons have seen, counted where tests and successors can read it.
#[derive(Clone, Copy)]
pub enum Seen {
    Opens,
    Closes,
    Unmaps,
    Syncs,
    Loads,
    Stores,
    Parked,
    Cancels,
    Bank,
}

pub struct Toy {
    pub socket: Socket,
    pub root: Fd,
    pub banks: Capability,
    counts: Mapping,
}

/// The byte at `offset` of whatever is read, and of whatever may be written.
pub fn pattern(offset: usize) -> u8 {
    (offset % 251) as u8
}

impl Toy {
    pub fn new() -> Self {
        let socket = Socket::create().unwrap();
        let root = socket.handle(0, NewFdFlags::empty()).unwrap();
        let banks = Capability::create_memory(2 * HUGE_PAGE_SIZE as u64).unwrap();
        Self::with(socket, root, banks)
    }

    pub fn with(socket: Socket, root: Fd, banks: Capability) -> Self {
        Self {
            socket,
            root,
            banks,
            counts: shared_page(),
        }
    }

    /// Runs `test` while a daemon serves a new scheme.
    pub fn run(test: impl FnOnce(&Self)) {
        let toy = Self::new();
        let daemon = toy.start();
        test(&toy);
        kill(daemon);
    }

    pub fn start(&self) -> Child {
        fork(|| panic!("{}", self.serve()))
    }

    fn counter(&self, what: Seen) -> &AtomicU64 {
        word(&self.counts, 8 * what as usize)
    }

    pub fn seen(&self, what: Seen) -> u64 {
        self.counter(what).load(SeqCst)
    }

    fn note(&self, what: Seen) -> usize {
        self.counter(what).fetch_add(1, SeqCst) as usize + 1
    }

    pub fn order(&self, order: u64, argument: u64) -> Result<usize> {
        self.root.send(&[], CallFlags::empty(), &[order, argument])
    }

    /// Maps the file, and two pages past its end.
    pub fn map(&self, flags: MapFlags) -> Mapping {
        Mapping::new(
            &self.root,
            0,
            HUGE_PAGE_SIZE + 2 * PAGE_SIZE,
            READ_WRITE | flags,
        )
        .unwrap()
    }

    pub fn serve(&self) -> runtime::Error {
        let (mut parked, mut kept) = (Vec::<Request>::new(), Vec::new());
        self.socket.serve(|mut request| {
            let result = match request.operation() {
                Operation::Open { .. } | Operation::Dup => {
                    return Some(
                        request.reply_with_handle(self.note(Seen::Opens) as u64, AWAIT_CLOSE),
                    );
                }
                Operation::Map { .. } => {
                    return Some(request.reply_with_object(OBJECT, Rights::READ | Rights::WRITE));
                }
                Operation::Call {
                    words: [PARK, ..], ..
                }
                | Operation::Fault {
                    page: STALLED_PAGE, ..
                } => {
                    self.note(Seen::Parked);
                    parked.push(request);
                    return None;
                }
                Operation::Cancel { tag } => {
                    self.note(Seen::Cancels);
                    return Some(
                        parked
                            .extract_if(.., |parked| parked.tag() == tag)
                            .next()?
                            .fail(ECANCELED),
                    );
                }
                Operation::SendFds { count, .. } => self
                    .socket
                    .take_fds(&request, count)
                    .map(|fds| kept = fds)
                    .map(|()| count),
                Operation::ReceiveFds { .. } => return Some(self.give(request, &kept)),
                _ => self.answer(&mut request),
            };
            Some(request.reply(result))
        })
    }

    fn give(&self, request: Request, fds: &[Fd]) -> Reply {
        self.socket
            .give_fds(request, &fds.iter().collect::<Vec<_>>())
    }

    fn answer(&self, request: &mut Request) -> Result<usize> {
        match request.operation() {
            Operation::Read { .. } => {
                // One byte short, to show that no more comes back than was answered.
                let count = request.payload().len().saturating_sub(1);
                request.payload_mut()[..count]
                    .iter_mut()
                    .enumerate()
                    .for_each(|(at, byte)| *byte = pattern(at));
                Ok(count)
            }
            Operation::Write { .. } => Ok(request
                .payload()
                .iter()
                .enumerate()
                .take_while(|&(at, &byte)| byte == pattern(at))
                .count()),
            Operation::Close => Ok(self.note(Seen::Closes)),
            Operation::Unmap { .. } => Ok(self.note(Seen::Unmaps)),
            Operation::Msync { .. } | Operation::Sync => Ok(self.note(Seen::Syncs)),
            Operation::Fault {
                page: FILE_PAGES.., ..
            } => Err(runtime::Error::new(ENOSPC)),
            Operation::Fault { flags, .. } => {
                let store = flags.contains(FaultFlags::WRITE);
                self.note(if store { Seen::Stores } else { Seen::Loads });
                self.grant(store)
            }
            Operation::Call {
                words: [order, argument, _],
                other,
            } => self.obey(request, order, argument, other),
            _ => Err(runtime::Error::new(EOPNOTSUPP)),
        }
    }

    fn obey(
        &self,
        request: &mut Request,
        order: u64,
        argument: u64,
        other: Option<u64>,
    ) -> Result<usize> {
        let who = *request.credentials();
        match order {
            REVERSE => request.payload_mut().reverse(),
            WHO => return Ok((who.uid + who.gid + who.groups().iter().sum::<u32>()) as usize),
            CRASH if request.handle() == 0 && u64::from(request.attempt()) < argument => {
                process::exit(9)
            }
            CRASH => return Ok(request.attempt() as usize),
            WRITE_PROTECT => self.socket.write_protect(OBJECT, 0..u64::MAX)?,
            REVOKE => self.socket.revoke(OBJECT, 0..u64::MAX)?,
            SWAP => {
                self.counter(Seen::Bank).store(argument % 2, SeqCst);
                self.grant(false)?;
            }
            WHERE => return Ok(runtime::system::current_cpu()),
            SET_SYNCED => self.socket.set_synced(argument != 0)?,
            OTHER => return Ok(other.unwrap_or(0) as usize),
            _ => return Err(runtime::Error::new(EOPNOTSUPP)),
        }
        Ok(0)
    }

    fn grant(&self, writable: bool) -> Result<usize> {
        let offset = self.seen(Seen::Bank) * HUGE_PAGE_SIZE as u64;
        let memory = self.banks.fd().raw() as u32;
        let run = Run {
            page: 0,
            pages: FILE_PAGES,
            offset,
            memory,
            writable: writable.into(),
        };
        self.socket.grant(OBJECT, &[run]).map(|()| 0)
    }
}
