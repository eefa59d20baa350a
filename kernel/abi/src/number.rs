//! System call numbers: Redox's, then ours. Each comment lists the arguments and the result.
//!
//! A deadline is in nanoseconds of the monotonic clock; see [`crate::time`].

pub use syscall::number::*;

/// `(code)`: ends the process.
pub const SYS_EXIT: usize = 0x1000;
/// `(&Spawn) -> process fd`
pub const SYS_SPAWN: usize = 0x1001;
/// `(process fd, &mut RawStatus, deadline)`
pub const SYS_WAIT: usize = 0x1002;
/// `(process fd or NO_FD)`
pub const SYS_KILL: usize = 0x1003;
/// `(system fd, pid) -> process fd`
pub const SYS_PROCESS_OPEN: usize = 0x1004;
/// `(process fd or NO_FD, &mut ProcessInfo)`
pub const SYS_PROCESS_INFO: usize = 0x1005;
/// `(pid, &mut ProcessInfo)`: describes the first live process from `pid` on.
pub const SYS_PROCESS_NEXT: usize = 0x1006;
/// `(&mut Credentials)`
pub const SYS_GET_CREDENTIALS: usize = 0x1007;
/// `(&Credentials, keep)`: for uid 0 only, or for a process that has kept the right by passing a
/// `keep` other than 0 the last time.
pub const SYS_SET_CREDENTIALS: usize = 0x1008;

/// `(entry, stack, argument, GS base) -> thread id`
pub const SYS_THREAD_SPAWN: usize = 0x1009;
/// `(address, length)`: ends the thread, and unmaps the range, which is usually its stack.
pub const SYS_THREAD_EXIT: usize = 0x100a;
/// `(FS_BASE or GS_BASE, address)`
pub const SYS_SET_BASE: usize = 0x100b;
/// `(mask of CPUs)`: for the calling thread.
pub const SYS_SET_AFFINITY: usize = 0x100c;

/// `(text, length)`: adds lines to the kernel's log.
pub const SYS_LOG: usize = 0x100d;
/// `(system fd, status)`
pub const SYS_POWER_OFF: usize = 0x100e;
/// `(&mut SystemInfo)`
pub const SYS_SYSTEM_INFO: usize = 0x100f;

/// `(length) -> memory fd`: zeroed RAM that lasts as long as a descriptor or a mapping of it.
pub const SYS_MEMORY_CREATE: usize = 0x1010;
/// `(fd, start, length, Rights) -> fd`: derives a capability for a part of another.
pub const SYS_NARROW: usize = 0x1011;
/// `(fd, &mut CapabilityInfo)`
pub const SYS_DESCRIBE: usize = 0x1012;
/// `(fd)`: cancels every capability derived from this one so far.
pub const SYS_REVOKE_DERIVED: usize = 0x1013;
/// `(ports fd, offset, width in bytes) -> value`
pub const SYS_PORT_READ: usize = 0x1014;
/// `(ports fd, offset, width in bytes, value)`
pub const SYS_PORT_WRITE: usize = 0x1015;
/// `(interrupts fd, offset, deadline)`: waits until the line has fired since the last wait.
pub const SYS_INTERRUPT_WAIT: usize = 0x1016;
/// `(device memory fd, deadline) -> offset`: waits for a machine check in the range.
pub const SYS_MEMORY_ERROR_WAIT: usize = 0x1017;

/// `(address, length, flags)`: sends `Msync` for each shared file mapping in the range.
pub const SYS_MSYNC: usize = 0x1018;
/// `(address, length, key)`: tags mapped pages with a protection key.
pub const SYS_SET_KEY: usize = 0x1019;
/// `(address) -> PageState`
pub const SYS_PAGE_STATE: usize = 0x101a;

/// `() -> socket fd`: for uid 0 only.
pub const SYS_SCHEME_CREATE: usize = 0x101b;
/// `(socket fd, first word of a Cqe or NO_REPLY, its result, deadline) -> &Message`: answers one
/// request and waits for the next.
pub const SYS_REPLY_RECEIVE: usize = 0x101c;
/// `(socket fd, object, &[Run], count)`: puts frames behind pages of an object, in every mapper.
pub const SYS_GRANT: usize = 0x101d;
/// `(socket fd, object, first page, pages)`: makes the next store to each page fault.
pub const SYS_WRITE_PROTECT: usize = 0x101e;
/// `(socket fd, object, first page, pages)`: takes frames back from every mapper.
pub const SYS_REVOKE: usize = 0x101f;

/// `(entry, stack, argument, GS base) -> process fd`: copies the caller's process, its private
/// pages on write. The copy's one thread starts as after [`SYS_THREAD_SPAWN`].
pub const SYS_FORK: usize = 0x1020;
/// `(lowest, highest, call entry, upcall entry)`: from now on, only a system call that returns to
/// `lowest..=highest` is the kernel's. Any other jumps to the call entry, with the registers as
/// `syscall` left them. Faults and interruptions go to the upcall entry: see `Upcall`.
pub const SYS_REFLECT: usize = 0x1021;
/// `(thread id)`: interrupts a thread of the caller's process, once. Its present or next wait fails
/// with `EINTR`, or its request gets a `Cancel`; or, in reflected code, it takes an upcall.
pub const SYS_THREAD_INTERRUPT: usize = 0x1022;
/// `() -> thread id`. The first thread of a program or of a fork has its process's id.
pub const SYS_THREAD_ID: usize = 0x1023;
/// `(&mut Limits)`: lowers each of the caller's limits to the one given, and stores what they are.
pub const SYS_LIMIT: usize = 0x1024;

/// `(socket fd, 1 or 0)`: says whether an `Fsync` would have nothing to do. While it would, the
/// kernel answers in the daemon's place. A new daemon starts with 0.
pub const SYS_SET_SYNCED: usize = 0x1025;
/// `(socket fd)`: for the rest of the scheme's life, the buffer of a long read or write may be the
/// client's own pages, and not a copy.
pub const SYS_BORROW_BUFFERS: usize = 0x1026;
/// `()`: for services only. Waits until RAM has run out, before any process ends for that. The next
/// call says that the caller has freed what it can.
pub const SYS_SHORTAGE_WAIT: usize = 0x1027;

/// Selects FS in [`SYS_SET_BASE`].
pub const FS_BASE: usize = 0;
/// Selects GS in [`SYS_SET_BASE`].
pub const GS_BASE: usize = 1;
