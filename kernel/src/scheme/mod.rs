//! Schemes: how a client's call reaches a daemon, and its answer comes back.
//!
//! A client fills a [`slot`] in the scheme's [`window`] and sends it as a [`Request`]; the daemon's
//! side is the [`Socket`]. All that is under way belongs to the scheme and not to the daemon, so a
//! successor finds it unchanged. The client hands its CPU to the daemon, or both are [`polling`].
//!
//! A scheme's lock is taken after any other but the run queue's and the heap's. Dropping a slot, a
//! file or a notice can take it, so none is dropped under it.

mod handle;
mod mapping;
mod polling;
mod request;
mod slot;
mod socket;
mod window;

use abi::scheme::{Opcode, Sqe, SqeFlags};
use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use handle::Handle;
pub use mapping::{FileMapping, Mappable};
pub use polling::Pace;
pub use request::{Payload, Request};
pub use socket::Socket;

use crate::sync::SpinLock;
use crate::task::scheduler::Ready;
use crate::task::thread::Thread;
use mapping::Objects;
use slot::Slot;
use window::Window;

pub struct Scheme {
    state: SpinLock<State>,
    window: Window,
    objects: Objects,
    /// Whether the daemon has said that an `Fsync` would have nothing to do.
    pub is_synced: AtomicBool,
    /// Whether a daemon has agreed to buffers that clients can change, or that it cannot.
    pub borrows: AtomicBool,
}

#[derive(Default)]
#[expect(clippy::vec_box, reason = "a slot changes hands on every request")]
struct State {
    /// By index: the slots that have been sent, and not yet taken back.
    sent: Vec<Option<Box<Slot>>>,
    spare: Vec<Box<Slot>>,
    /// What the daemon has yet to receive.
    queue: VecDeque<Item>,
    /// The daemon's threads that wait to receive. The last has the warmest cache.
    receivers: Vec<Arc<Thread>>,
    /// The id of each thread whose last message was a notice, and that notice's slot.
    heeding: Vec<(u64, usize)>,
    /// The process id of the daemon, or 0.
    daemon: u64,
    /// Whether the socket is gone.
    closed: bool,
}

enum Item {
    /// The index of a slot.
    Sent(usize),
    Notice(Box<Notice>),
}

/// Who will get a message that has just been posted.
enum Receiver {
    /// A thread that the caller must run.
    Parked(Ready),
    /// A thread that is polling on another CPU.
    Awake,
    /// Whichever is free first.
    Busy,
}

/// A message that nobody waits for. It takes a slot only when it is received, as a dying process may
/// leave more of them than there are slots.
struct Notice {
    sqe: Sqe,
    /// Kept open until the daemon is done with the notice.
    handle: Option<Arc<Handle>>,
}

impl State {
    /// Queues `item`, and wakes a receiver if there is one.
    #[inline]
    fn post(&mut self, item: Item) -> Receiver {
        self.queue.push_back(item);
        match self.receivers.pop() {
            Some(thread) => {
                thread.is_receiver.store(false, Relaxed);
                Ready::claim(&thread).map_or(Receiver::Awake, Receiver::Parked)
            }
            None => Receiver::Busy,
        }
    }

    #[inline]
    fn slot(&mut self, index: usize) -> &mut Slot {
        self.sent[index].as_mut().expect("the slot has been sent")
    }

    #[inline]
    fn take(&mut self, index: usize) -> Box<Slot> {
        self.sent[index].take().expect("the slot has been sent")
    }

    fn cancel(&mut self, tag: u32) {
        self.notify(Notice {
            sqe: Sqe {
                tag,
                ..notice(Opcode::Cancel, [0; 6])
            },
            handle: None,
        });
    }

    fn notify(&mut self, notice: Notice) {
        if let Receiver::Parked(receiver) = self.post(Item::Notice(Box::new(notice))) {
            receiver.enqueue();
        }
    }
}

impl Scheme {
    /// Tells the daemon something, without waiting.
    fn notify(&self, opcode: Opcode, args: [u64; 6], handle: Option<Arc<Handle>>) {
        let mut state = self.state.lock();
        if !state.closed {
            state.notify(Notice {
                sqe: notice(opcode, args),
                handle,
            });
        }
    }
}

fn notice(opcode: Opcode, args: [u64; 6]) -> Sqe {
    Sqe {
        opcode: opcode as u8,
        sqe_flags: SqeFlags::ONEWAY,
        args,
        ..Sqe::default()
    }
}
