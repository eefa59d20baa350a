//! Which function serves each system call. Its arguments are converted to the types that it asks for.

use alloc::collections::BTreeSet;
use core::fmt::Display;

use linux_raw_sys::general::*;
use runtime::sync::Mutex;

use crate::cpu::Frame;
use crate::cpu::user::User;
use crate::errno::*;
use crate::files::place::Place;
use crate::files::{
    attributes, control, crossing, directory, io, locks, names, open, status, table, xattr,
};
use crate::memory::{self, durability, segments};
use crate::root::devices;
use crate::signal::{self, actions, send};
use crate::streams::{epoll, pipe, poll, socket};
use crate::task::{self, board, family, fork, futex, ids, limits, machine, threads};
use crate::{exec, time};

/// Above the number of every call that is served.
const CALLS: usize = 460;
/// The most unsupported things that one process names in the log.
const MAX_NAMED: usize = 256;

type Server = fn(&mut Frame) -> Result<usize>;

/// What the log has already named.
pub static NAMED: Mutex<BTreeSet<(&str, usize)>> = Mutex::new(BTreeSet::new());

macro_rules! calls {
    ({ $($whole:ident => $raw:expr,)* } { $($number:ident => $function:expr,)* }) => {
        static SERVERS: [Server; CALLS] = {
            let mut servers = [unknown as Server; CALLS];
            $(servers[$whole as usize] = $raw;)*
            $(servers[$number as usize] = |frame| Serve::serve($function, frame);)*
            servers
        };
    };
}

calls!({
    // These work on the registers themselves.
    __NR_clone => fork::clone,
    __NR_fork => fork::fork,
    __NR_vfork => fork::vfork,
    __NR_execve => exec::execve,
    __NR_rt_sigreturn => signal::frame::sigreturn,
    __NR_sigaltstack => signal::frame::sigaltstack,
} {
    // Contents of files.
    __NR_read => |fd, to, len| io::read(fd, to, len, None),
    __NR_write => |fd, from, len| io::write(fd, from, len, None),
    __NR_pread64 => |fd, to, len, offset| io::read(fd, to, len, io::at(offset)?),
    __NR_pwrite64 => |fd, from, len, offset| io::write(fd, from, len, io::at(offset)?),
    __NR_readv => |fd, to, count| io::readv(fd, to, count, None),
    __NR_writev => |fd, from, count| io::writev(fd, from, count, None, 0),
    __NR_preadv => |fd, to, count, offset| io::readv(fd, to, count, io::at(offset)?),
    __NR_pwritev => |fd, from, count, offset| io::writev(fd, from, count, io::at(offset)?, 0),
    __NR_preadv2 => |fd, to, count, offset, _: usize, flags| io::readv(fd, to, count, io::at_or_current(offset, flags)?),
    __NR_pwritev2 => |fd, from, count, offset, _: usize, flags| io::writev(fd, from, count, io::at_or_current(offset, flags)?, flags),
    __NR_lseek => io::lseek,
    __NR_sendfile => io::sendfile,
    __NR_copy_file_range => io::copy_file_range,
    __NR_fsync => io::fsync,
    __NR_fdatasync => io::fsync,
    __NR_sync => durability::sync,
    __NR_syncfs => durability::syncfs,
    __NR_sync_file_range => io::sync_file_range,
    __NR_fadvise64 => io::fadvise,
    __NR_readahead => io::readahead,
    __NR_truncate => attributes::truncate,
    __NR_ftruncate => attributes::ftruncate,
    __NR_fallocate => attributes::fallocate,

    // Descriptors.
    __NR_open => |path, flags, mode| open::openat(AT_FDCWD, path, flags, mode),
    __NR_creat => |path, mode| open::openat(AT_FDCWD, path, O_CREAT | O_WRONLY | O_TRUNC, mode),
    __NR_openat => open::openat,
    __NR_umask => open::umask,
    __NR_close => table::close,
    __NR_close_range => table::close_range,
    __NR_dup => table::dup,
    __NR_dup2 => table::dup2,
    __NR_dup3 => table::dup3,
    __NR_fcntl => control::fcntl,
    __NR_ioctl => control::ioctl,
    __NR_flock => locks::flock,

    // Names and directories.
    __NR_mkdir => |path, mode| names::mkdirat(AT_FDCWD, path, mode),
    __NR_mkdirat => names::mkdirat,
    __NR_mknod => |path, mode, device| names::mknodat(AT_FDCWD, path, mode, device),
    __NR_mknodat => names::mknodat,
    __NR_symlink => |target, path| names::symlinkat(target, AT_FDCWD, path),
    __NR_symlinkat => names::symlinkat,
    __NR_readlink => |path, to, len| names::readlinkat(AT_FDCWD, path, to, len),
    __NR_readlinkat => names::readlinkat,
    __NR_link => |old, new| names::linkat(AT_FDCWD, old, AT_FDCWD, new, 0),
    __NR_linkat => names::linkat,
    __NR_unlink => |path| names::unlinkat(AT_FDCWD, path, 0),
    __NR_rmdir => |path| names::unlinkat(AT_FDCWD, path, AT_REMOVEDIR),
    __NR_unlinkat => names::unlinkat,
    __NR_rename => |old, new| names::renameat(AT_FDCWD, old, AT_FDCWD, new, 0),
    __NR_renameat => |from, old, to, new| names::renameat(from, old, to, new, 0),
    __NR_renameat2 => names::renameat,
    __NR_getdents64 => directory::getdents64,
    __NR_getcwd => directory::getcwd,
    __NR_chdir => directory::chdir,
    __NR_fchdir => directory::fchdir,

    // Attributes.
    __NR_stat => |path, out| status::fstatat(AT_FDCWD, path, out, 0),
    __NR_lstat => |path, out| status::fstatat(AT_FDCWD, path, out, AT_SYMLINK_NOFOLLOW),
    __NR_newfstatat => status::fstatat,
    __NR_fstat => status::fstat,
    __NR_statx => status::statx,
    __NR_statfs => status::statfs,
    __NR_fstatfs => status::fstatfs,
    __NR_access => |path, wanted| attributes::faccessat(AT_FDCWD, path, wanted, 0),
    __NR_faccessat => |at, path, wanted| attributes::faccessat(at, path, wanted, 0),
    __NR_faccessat2 => attributes::faccessat,
    __NR_chmod => |path, mode| attributes::fchmodat(AT_FDCWD, path, mode, 0),
    __NR_fchmodat => |at, path, mode| attributes::fchmodat(at, path, mode, 0),
    __NR_fchmodat2 => attributes::fchmodat,
    __NR_fchmod => attributes::fchmod,
    __NR_chown => |path, uid, gid| attributes::fchownat(AT_FDCWD, path, uid, gid, 0),
    __NR_lchown => |path, uid, gid| attributes::fchownat(AT_FDCWD, path, uid, gid, AT_SYMLINK_NOFOLLOW),
    __NR_fchownat => attributes::fchownat,
    __NR_fchown => attributes::fchown,
    __NR_utime => attributes::utime,
    __NR_utimes => |path, times| attributes::futimesat(AT_FDCWD, path, times),
    __NR_futimesat => attributes::futimesat,
    __NR_utimensat => attributes::utimensat,
    __NR_getxattr => |path, name, to, len| xattr::get(xattr::path(path)?, name, to, len),
    __NR_lgetxattr => |path, name, to, len| xattr::get(xattr::link(path)?, name, to, len),
    __NR_fgetxattr => |fd, name, to, len| xattr::get(Place::open(fd)?, name, to, len),
    __NR_setxattr => |path, name, from, len, flags| xattr::set(xattr::path(path)?, name, from, len, flags),
    __NR_lsetxattr => |path, name, from, len, flags| xattr::set(xattr::link(path)?, name, from, len, flags),
    __NR_fsetxattr => |fd, name, from, len, flags| xattr::set(Place::open(fd)?, name, from, len, flags),
    __NR_listxattr => |path, to, len| xattr::list(xattr::path(path)?, to, len),
    __NR_llistxattr => |path, to, len| xattr::list(xattr::link(path)?, to, len),
    __NR_flistxattr => |fd, to, len| xattr::list(Place::open(fd)?, to, len),
    __NR_removexattr => |path, name| xattr::remove(xattr::path(path)?, name),
    __NR_lremovexattr => |path, name| xattr::remove(xattr::link(path)?, name),
    __NR_fremovexattr => |fd, name| xattr::remove(Place::open(fd)?, name),

    // Streams.
    __NR_pipe => |out| pipe::pipe2(out, 0),
    __NR_pipe2 => pipe::pipe2,
    __NR_poll => poll::poll,
    __NR_ppoll => poll::ppoll,
    __NR_select => poll::select,
    __NR_pselect6 => poll::pselect,
    __NR_epoll_create => epoll::create,
    __NR_epoll_create1 => epoll::create1,
    __NR_epoll_ctl => epoll::control,
    __NR_epoll_wait => |set, out, room, time| epoll::wait(set, out, room, time, User::NULL),
    __NR_epoll_pwait => epoll::wait,
    __NR_eventfd => |initial| epoll::eventfd(initial, 0),
    __NR_eventfd2 => epoll::eventfd,
    __NR_timerfd_create => epoll::timerfd_create,
    __NR_timerfd_gettime => epoll::timerfd_gettime,
    __NR_timerfd_settime => epoll::timerfd_settime,

    // Sockets.
    __NR_socket => socket::socket,
    __NR_socketpair => socket::socketpair,
    __NR_bind => socket::bind,
    __NR_listen => socket::listen,
    __NR_accept => |fd, address, length| socket::accept4(fd, address, length, 0),
    __NR_accept4 => socket::accept4,
    __NR_connect => socket::connect,
    __NR_shutdown => socket::shutdown,
    __NR_getsockname => socket::getsockname,
    __NR_getpeername => socket::getpeername,
    __NR_getsockopt => socket::getsockopt,
    __NR_setsockopt => socket::setsockopt,
    __NR_sendto => socket::sendto,
    __NR_recvfrom => socket::recvfrom,
    __NR_sendmsg => socket::sendmsg,
    __NR_recvmsg => socket::recvmsg,

    // Memory.
    __NR_brk => memory::brk,
    __NR_mmap => memory::mmap,
    __NR_munmap => memory::munmap,
    __NR_mprotect => memory::mprotect,
    __NR_mremap => memory::mremap,
    __NR_msync => durability::msync,
    __NR_madvise => memory::madvise,
    __NR_mlock => memory::mlock,
    __NR_munlock => memory::mlock,
    __NR_shmget => segments::shmget,
    __NR_shmat => segments::shmat,
    __NR_shmdt => segments::shmdt,
    __NR_shmctl => segments::shmctl,

    // Threads.
    __NR_exit => threads::exit,
    __NR_gettid => || Ok(task::current().id()),
    __NR_set_tid_address => threads::set_tid_address,
    __NR_arch_prctl => threads::arch_prctl,
    __NR_prctl => threads::prctl,
    __NR_futex => futex::futex,
    __NR_set_robust_list => futex::set_robust_list,
    __NR_get_robust_list => futex::get_robust_list,
    __NR_sched_yield => machine::sched_yield,
    __NR_sched_getaffinity => machine::sched_getaffinity,
    __NR_sched_setaffinity => machine::sched_setaffinity,
    __NR_sched_getscheduler => machine::sched_getscheduler,
    __NR_sched_getparam => |_: i32, priority: User<i32>| priority.write(&0),
    __NR_getpriority => machine::getpriority,
    __NR_setpriority => machine::setpriority,
    __NR_getcpu => machine::getcpu,

    // Processes.
    __NR_exit_group => family::exit_group,
    __NR_wait4 => family::wait4,
    __NR_waitid => family::waitid,
    __NR_getpid => || Ok(task::pid()),
    __NR_getppid => board::getppid,
    __NR_getpgid => |pid| Ok(task::server().group(pid)?),
    __NR_getpgrp => || Ok(task::server().group(0)?),
    __NR_setpgid => |pid, group| Ok(task::server().set_group(pid, group)?),
    __NR_getsid => |pid| Ok(task::server().session(pid)?),
    __NR_setsid => || Ok(task::server().new_session()?),
    __NR_getrlimit => |resource, old| limits::prlimit(0, resource, User::NULL, old),
    __NR_setrlimit => |resource, new| limits::prlimit(0, resource, new, User::NULL),
    __NR_prlimit64 => limits::prlimit,
    __NR_uname => machine::uname,
    __NR_sysinfo => machine::sysinfo,
    __NR_getrandom => devices::getrandom,

    // Users and groups.
    __NR_getuid => || Ok(ids::real().0),
    __NR_getgid => || Ok(ids::real().1),
    __NR_geteuid => || Ok(ids::effective().0),
    __NR_getegid => || Ok(ids::effective().1),
    __NR_getresuid => |real, effective, saved| ids::get_all(ids::USER, [real, effective, saved]),
    __NR_getresgid => |real, effective, saved| ids::get_all(ids::GROUP, [real, effective, saved]),
    __NR_setuid => |id| ids::set(ids::USER, id),
    __NR_setgid => |id| ids::set(ids::GROUP, id),
    __NR_setreuid => |real, effective| ids::set_two(ids::USER, real, effective),
    __NR_setregid => |real, effective| ids::set_two(ids::GROUP, real, effective),
    __NR_setresuid => |real, effective, saved| ids::set_all(ids::USER, [real, effective, saved]),
    __NR_setresgid => |real, effective, saved| ids::set_all(ids::GROUP, [real, effective, saved]),
    __NR_getgroups => ids::getgroups,
    __NR_setgroups => ids::setgroups,

    // Signals.
    __NR_rt_sigaction => actions::sigaction,
    __NR_rt_sigprocmask => actions::sigprocmask,
    __NR_rt_sigpending => actions::sigpending,
    __NR_rt_sigsuspend => actions::sigsuspend,
    __NR_rt_sigtimedwait => actions::sigtimedwait,
    __NR_pause => || signal::sleep(None),
    __NR_kill => send::kill,
    __NR_tkill => |tid, signal| send::tgkill(task::pid(), tid, signal),
    __NR_tgkill => send::tgkill,

    // Time.
    __NR_clock_gettime => time::clock_gettime,
    __NR_clock_getres => time::clock_getres,
    __NR_gettimeofday => time::gettimeofday,
    __NR_time => time::time,
    __NR_nanosleep => |time, left| time::clock_nanosleep(CLOCK_MONOTONIC as i32, 0, time, left),
    __NR_clock_nanosleep => time::clock_nanosleep,
    __NR_alarm => time::alarm,
    __NR_getitimer => time::getitimer,
    __NR_setitimer => time::setitimer,
    __NR_getrusage => time::getrusage,
    __NR_times => time::times,
});

pub extern "C" fn on_call(frame: &mut Frame) {
    match serve(frame) {
        Ok(value) => frame.registers.rax = value,
        Err(error) => on_failure(frame, error),
    }
    send::catch_up();
}

#[inline(always)]
fn serve(frame: &mut Frame) -> Result<usize> {
    match SERVERS.get(frame.registers.rax) {
        Some(server) => server(frame),
        None => unknown(frame),
    }
}

#[cold]
#[inline(never)]
fn on_failure(frame: &mut Frame, error: Errno) {
    let outcome = match error {
        EXDEV => crossing::carefully(|| serve(frame)),
        _ => Err(error),
    };
    match outcome {
        Ok(value) => frame.registers.rax = value,
        Err(RESTART) => signal::interrupt_call(frame),
        Err(error) => frame.fail(error),
    }
}

fn unknown(frame: &mut Frame) -> Result<usize> {
    let number = frame.registers.rax;
    name_once("system call", number, Name(number));
    Err(ENOSYS)
}

/// Names in the log, once, a variant of a call that is not served. Returns `error`.
#[cold]
pub fn unsupported(what: &'static str, number: impl Into<u64>, error: Errno) -> Errno {
    let number = number.into();
    name_once(what, number as usize, format_args!("{number:#x}"));
    error
}

fn name_once(what: &'static str, number: usize, name: impl Display) {
    let mut named = NAMED.lock();
    if named.len() < MAX_NAMED && named.insert((what, number)) {
        runtime::log!("unsupported {what} {name}");
    }
}

/// A call's number, and its name if it is one that programs are known to try.
struct Name(usize);

impl Display for Name {
    fn fmt(&self, f: &mut core::fmt::Formatter) -> core::fmt::Result {
        macro_rules! names {
            ($($number:ident)*) => { [$(($number, stringify!($number))),*] };
        }
        let known = names!(
            __NR_rseq __NR_clone3 __NR_execveat __NR_openat2 __NR_memfd_create __NR_membarrier __NR_mincore
            __NR_mlockall __NR_splice __NR_tee __NR_io_setup __NR_io_uring_setup __NR_inotify_init1
            __NR_signalfd4 __NR_timer_create __NR_pidfd_open __NR_semget __NR_msgget __NR_ptrace __NR_mount
            __NR_chroot __NR_unshare __NR_capget __NR_sched_setscheduler __NR_ioprio_get
            __NR_ioprio_set __NR_get_mempolicy __NR_set_mempolicy __NR_mbind __NR_rt_sigqueueinfo
        );
        match known.iter().find(|(number, _)| *number as usize == self.0) {
            Some((_, name)) => write!(f, "{} ({})", self.0, name.trim_start_matches("__NR_")),
            None => self.0.fmt(f),
        }
    }
}

/// What travels in a register.
trait Word {
    fn from_word(word: usize) -> Self;
    fn into_word(self) -> usize;
}

macro_rules! integer_words {
    ($($type:ty),*) => {$(
        impl Word for $type {
            fn from_word(word: usize) -> Self {
                word as Self
            }

            fn into_word(self) -> usize {
                self as usize
            }
        }
    )*};
}
integer_words!(i32, u32, i64, u64, usize);

impl<T> Word for User<T> {
    fn from_word(word: usize) -> Self {
        Self::at(word)
    }

    fn into_word(self) -> usize {
        self.address()
    }
}

impl Word for () {
    fn from_word(_: usize) {}

    fn into_word(self) -> usize {
        0
    }
}

/// A function of up to six [`Word`]s.
trait Serve<Arguments> {
    fn serve(self, frame: &Frame) -> Result<usize>;
}

macro_rules! serve_functions {
    ($([$($type:ident $index:literal)*])*) => {$(
        impl<Function: FnOnce($($type),*) -> Result<R>, R: Word, $($type: Word),*> Serve<($($type,)*)> for Function {
            #[inline(always)]
            fn serve(self, _frame: &Frame) -> Result<usize> {
                self($($type::from_word(_frame.argument($index))),*).map(R::into_word)
            }
        }
    )*};
}
serve_functions!([] [A 0] [A 0 B 1] [A 0 B 1 C 2] [A 0 B 1 C 2 D 3] [A 0 B 1 C 2 D 3 E 4] [A 0 B 1 C 2 D 3 E 4 F 5]);
