//! The QEMU process: its command line, and the promise that it never outlives us.
//!
//! Every file reaches QEMU as an inherited descriptor. So no path needs escaping, no temporary
//! file can be left behind, and the image's lock lasts as long as QEMU does.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, ptr};

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl;
use nix::sys::signal::{self, SigSet, Signal};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{self, Pid};
use nova::{Image, Media};

use crate::console::GuestEnd;
use crate::watchdog::Watchdog;

const PROGRAM: &str = "qemu-system-x86_64";

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// An NVDIMM's size is a multiple of this.
pub const NVDIMM_ALIGNMENT: u64 = 2 * MIB;
const DEFAULT_ADDRESS_BITS: u32 = 42;

const LOST_IMAGE: &str =
    "QEMU lost access to the image: the host's disk is full, or the file has shrunk";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accelerator {
    Kvm {
        /// Protection keys, which TCG always has.
        has_keys: bool,
    },
    Tcg,
    /// TCG on one thread, with a clock that counts instructions.
    Icount,
}

#[derive(Clone, Copy)]
pub struct Hardware {
    pub accelerator: Accelerator,
    pub cpus: u32,
    /// NUMA nodes: no more than `cpus`.
    pub nodes: u32,
    pub memory: u64,
    /// Touch all memory before booting, so that no measurement includes a host page fault.
    pub preallocate: bool,
}

impl Hardware {
    fn numa_arguments(self) -> impl Iterator<Item = String> {
        (0..self.nodes).flat_map(move |node| {
            let share = |total: u64| {
                let start_of = |node: u32| total * u64::from(node) / u64::from(self.nodes);
                start_of(node)..start_of(node + 1)
            };
            let (cpus, memory) = (share(self.cpus.into()), share(self.memory / MIB));
            let (size, prealloc) = (memory.end - memory.start, switch(self.preallocate));
            [
                "-object".into(),
                format!("memory-backend-ram,id=ram{node},size={size}M,prealloc={prealloc}"),
                "-numa".into(),
                format!(
                    "node,nodeid={node},cpus={}-{},memdev=ram{node}",
                    cpus.start,
                    cpus.end - 1
                ),
            ]
        })
    }
}

fn switch(on: bool) -> &'static str {
    if on { "on" } else { "off" }
}

/// How many bits of physical address a machine needs, with NVDIMMs of these sizes.
pub fn address_bits(memory: u64, nvdimms: &[u64]) -> u32 {
    /// Here an AMD CPU has a hole, and QEMU moves all that it would put above 4 GiB past it.
    const AMD_HOLE: Range<u64> = 1012 * GIB..1024 * GIB;
    const PCI_WINDOW: u64 = 32 * GIB;
    // Each slot gets 1 GiB for alignment, and each of the two areas is rounded up to as much.
    let margins = (nvdimms.len() as u64 + 2) * GIB;
    let end = 4 * GIB + most_memory(memory, nvdimms) + margins + PCI_WINDOW;
    let moved_by = if end < AMD_HOLE.start {
        0
    } else {
        AMD_HOLE.end
    };
    (end + moved_by).next_power_of_two().ilog2()
}

/// QEMU's `maxmem`.
fn most_memory(memory: u64, nvdimms: &[u64]) -> u64 {
    memory + nvdimms.iter().sum::<u64>() + GIB
}

/// QEMU's name for NVDIMM `number`.
pub fn nvdimm_id(number: usize) -> String {
    format!("nvdimm{number}")
}

/// A command line in the making.
pub struct Builder {
    command: Command,
    hardware: Hardware,
    /// The size of each.
    nvdimms: Vec<u64>,
    inherited: Vec<OwnedFd>,
    may_pause: bool,
}

impl Builder {
    pub fn new(hardware: Hardware) -> Self {
        let mut command = Command::new(PROGRAM);
        command.args([
            "-nodefaults",
            "-no-user-config",
            "-no-reboot",
            "-display",
            "none",
        ]);
        command.args(["-machine", "q35,nvdimm=on,sata=off,smbus=off"]);
        command.args(["-device", "isa-debug-exit,iobase=0xf4"]);
        command.args(["-smp", &format!("{0},sockets={0}", hardware.cpus)]);
        if hardware.nodes > 1 {
            command.args(hardware.numa_arguments());
        }
        command.args(match hardware.accelerator {
            Accelerator::Kvm { .. } => &["-accel", "kvm"][..],
            Accelerator::Tcg => &["-accel", "tcg"],
            Accelerator::Icount => &["-accel", "tcg", "-icount", "shift=0,sleep=off"],
        });
        command.args(hardware.preallocate.then_some("-mem-prealloc"));
        Self {
            command,
            hardware,
            nvdimms: Vec::new(),
            inherited: Vec::new(),
            may_pause: false,
        }
    }

    pub fn boot(&mut self, kernel: &[u8], archive: &[u8]) -> io::Result<()> {
        for (option, contents) in [("-kernel", kernel), ("-initrd", archive)] {
            let mut file = anonymous_file()?;
            file.write_all(contents)?;
            let path = self.path_of(file);
            self.command.args([option, &path]);
        }
        Ok(())
    }

    /// Connects the first serial port to the log, and the second and the shared memory to the
    /// console.
    pub fn console(&mut self, log: impl Into<OwnedFd>, console: GuestEnd) {
        self.connect("-serial", "log", log);
        self.connect("-serial", "doorbell", console.doorbell);
        self.shared_memory("link", console.memory, nova_link::SIZE as u64, "");
        let device = format!("ivshmem-plain,memdev=link,addr={:#x}", nova_link::PCI_SLOT);
        self.command.args(["-device", &device]);
    }

    /// Gives a Linux kernel its command line, and a serial port.
    pub fn linux(&mut self, command_line: &str, port: impl Into<OwnedFd>) {
        self.command.args(["-append", command_line]);
        self.connect("-serial", "log", port);
    }

    /// Adds an NVDIMM, on the next node.
    pub fn nvdimm(&mut self, image: &Image) -> io::Result<()> {
        // A block device may have any size.
        let size = image.size() / NVDIMM_ALIGNMENT * NVDIMM_ALIGNMENT;
        let (number, image) = (self.nvdimms.len(), image.file());
        self.nvdimms.push(size);
        let (id, node) = (nvdimm_id(number), number as u32 % self.hardware.nodes);
        let mut settings = format!(",align=2M,prealloc={}", switch(self.hardware.preallocate));
        // Only with this does QEMU map it so that a flush is enough to make a store durable.
        // TCG ignores flushes, so there it would only shut out a QEMU that lacks libpmem.
        let flushes = matches!(self.hardware.accelerator, Accelerator::Kvm { .. });
        settings.extend((flushes && is_dax(image)).then_some(",pmem=on"));
        self.shared_memory(&format!("{id}-image"), image.try_clone()?, size, &settings);
        let device = format!("nvdimm,id={id},memdev={id}-image,node={node}");
        self.command.args(["-device", &device]);
        Ok(())
    }

    pub fn monitor(&mut self, socket: impl Into<OwnedFd>) {
        self.connect("-qmp", "monitor", socket);
    }

    /// Holds the CPUs at reset until a debugger connects to `listener` and continues.
    pub fn debugger(&mut self, listener: impl Into<OwnedFd>) {
        let fd = self.inherit(listener);
        self.command.args([
            "-chardev",
            &format!("socket,id=gdb,fd={fd},server=on,wait=off"),
        ]);
        self.command.args(["-gdb", "chardev:gdb", "-S"]);
        self.may_pause = true;
    }

    /// Starts QEMU. The calling thread must outlive it.
    pub fn spawn(mut self, verbose: bool) -> Result<Qemu> {
        let memory = self.hardware.memory / MIB;
        let slots = self.nvdimms.len().max(1);
        let most = most_memory(self.hardware.memory, &self.nvdimms) / MIB;
        self.command
            .args(["-m", &format!("{memory}M,slots={slots},maxmem={most}M")]);
        let bits = address_bits(self.hardware.memory, &self.nvdimms).max(DEFAULT_ADDRESS_BITS);
        self.command
            .arg("-cpu")
            .arg(match self.hardware.accelerator {
                // It has the host's address bits, whatever is asked for.
                Accelerator::Kvm { .. } => "max".into(),
                Accelerator::Tcg | Accelerator::Icount => format!("max,phys-bits={bits}"),
            });
        let (events, qemus_end) = UnixStream::pair()?;
        if !self.may_pause {
            self.connect("-qmp", "events", qemus_end);
        }
        if verbose {
            let arguments = self
                .command
                .get_args()
                .map(|argument| argument.to_string_lossy());
            eprintln!("{PROGRAM} {}", arguments.collect::<Vec<_>>().join(" "));
        }

        let messages = anonymous_file()?;
        // A group of its own keeps the terminal's signals away: they are ours to pass on.
        self.command.stdin(Stdio::null()).process_group(0);
        self.command
            .stdout(messages.try_clone()?)
            .stderr(messages.try_clone()?);
        let (parent, inherited) = (Pid::this(), self.inherited);
        // SAFETY: `prepare_child` only makes system calls, which is allowed between fork and exec.
        unsafe {
            self.command
                .pre_exec(move || prepare_child(parent, &inherited))
        };
        let child = self
            .command
            .spawn()
            .context(format!("cannot start {PROGRAM}"))?;
        let pid = Pid::from_raw(child.id() as i32);
        Ok(Qemu {
            child,
            messages,
            watchdog: (!self.may_pause).then(|| Watchdog::start(events, pid)),
        })
    }

    fn connect(&mut self, option: &str, id: &str, socket: impl Into<OwnedFd>) {
        let fd = self.inherit(socket);
        self.command
            .args(["-chardev", &format!("socket,id={id},fd={fd}")]);
        self.command.args([option, &format!("chardev:{id}")]);
    }

    fn shared_memory(&mut self, id: &str, file: File, size: u64, settings: &str) {
        let path = self.path_of(file);
        let object = format!("memory-backend-file,id={id},share=on,mem-path={path},size={size}");
        self.command.args(["-object", &(object + settings)]);
    }

    fn path_of(&mut self, file: File) -> String {
        format!("/proc/self/fd/{}", self.inherit(file))
    }

    fn inherit(&mut self, fd: impl Into<OwnedFd>) -> i32 {
        self.inherited.push_mut(fd.into()).as_raw_fd()
    }
}

fn prepare_child(parent: Pid, inherited: &[OwnedFd]) -> io::Result<()> {
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    if unistd::getppid() != parent {
        return Err(ErrorKind::Interrupted.into());
    }
    for fd in inherited {
        fcntl(fd, FcntlArg::F_SETFD(FdFlag::empty()))?;
    }
    Ok(SigSet::empty().thread_set_mask()?)
}

/// Whether the file is on persistent memory that the host maps directly.
fn is_dax(file: &File) -> bool {
    let (rights, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
    let flags = libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC;
    // SAFETY: a new mapping at an address that the kernel picks, which is removed untouched.
    unsafe {
        let mapping = libc::mmap(ptr::null_mut(), 1, rights, flags, fd, 0);
        mapping != libc::MAP_FAILED && libc::munmap(mapping, 1) == 0
    }
}

fn anonymous_file() -> io::Result<File> {
    Ok(memfd_create("nova-qemu", MFdFlags::MFD_CLOEXEC)?.into())
}

/// Finds QEMU as a shell would.
pub fn locate() -> Result<PathBuf> {
    let directories = env::var_os("PATH").unwrap_or_default();
    let mut candidates = env::split_paths(&directories).map(|directory| directory.join(PROGRAM));
    candidates.find(|path| path.is_file()).context(format!(
        "{PROGRAM} is not on PATH; install QEMU (the package is qemu-system-x86 on Debian, \
         Ubuntu, Fedora and Arch)"
    ))
}

/// A running QEMU. Dropping it kills it.
pub struct Qemu {
    child: Child,
    messages: File,
    watchdog: Option<Watchdog>,
}

impl Qemu {
    pub fn signal(&self, signal: Signal) {
        _ = signal::kill(self.pid(), signal);
    }

    /// Waits for the end, and returns the signal that caused it, if one did.
    pub fn wait(&self) -> Option<Signal> {
        // Unreaped until the drop, so that its process id cannot pass to someone else.
        match waitid(
            Id::Pid(self.pid()),
            WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT,
        ) {
            Ok(WaitStatus::Signaled(_, signal, _)) => Some(signal),
            _ => None,
        }
    }

    /// What has gone wrong with QEMU itself, if anything, on one line. `killer` is from `wait`.
    pub fn failure(&self, killer: Option<Signal>) -> Option<String> {
        let mut messages = [0; 16 << 10];
        let length = self.messages.read_at(&mut messages, 0).unwrap_or(0);
        let messages = String::from_utf8_lossy(&messages[..length]);
        let lines = Vec::from_iter(messages.lines().filter(|line| !line.contains("warning:")));
        let errors = lines.join("; ");
        Some(match killer {
            // Where TCG gets the signal, KVM gets the error number.
            Some(Signal::SIGBUS) => LOST_IMAGE.into(),
            _ if errors.contains("kvm run failed Bad address") => LOST_IMAGE.into(),
            // The other lines are the CPU's registers.
            _ if self.watchdog.as_ref().is_some_and(Watchdog::saw_pause) => {
                let cause = lines.first().unwrap_or(&"it gave no reason");
                format!("QEMU paused the guest: {cause}")
            }
            _ if errors.contains("'pmem'") => {
                format!("an image on a DAX file system needs a QEMU built with libpmem: {errors}")
            }
            _ if !errors.is_empty() => format!("QEMU failed: {errors}"),
            _ => format!("QEMU was killed by {}", killer?),
        })
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        // First, while the process id that it holds is still QEMU's.
        self.watchdog = None;
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
