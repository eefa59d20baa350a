//! One boot, from starting QEMU to saying how it ended. Fill in a [`Session`] and run it.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, panic, thread};

use anyhow::{Result, anyhow};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{self, Signal};
use nova::Image;

use crate::console::{Console, Served};
use crate::guest::Guest;
use crate::log::Log;
use crate::qemu::{Builder, Hardware, Qemu};
use crate::signals::{self, Signals};
use crate::terminal::Terminal;

/// A guest whose console has not started by now has hung, on however busy a host.
const BOOT_DEADLINE: Duration = Duration::from_secs(120);
/// How long the guest may ignore Ctrl-C before another one stops the machine.
const INTERRUPT_PATIENCE: Duration = Duration::from_secs(1);
/// How often deadlines are checked.
const TICK_MILLISECONDS: u8 = 100;

pub struct Session<'a> {
    pub hardware: Hardware,
    pub guest: &'a Guest,
    pub images: &'a [Arc<Image>],
    pub monitor: Option<UnixStream>,
    pub debugger: Option<UnixListener>,
    pub timeout: Option<Duration>,
    pub verbose: bool,
}

/// The error of a guest that was stopped for taking too long.
#[derive(Debug)]
pub struct TimedOut(String);

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for TimedOut {}

/// Why supervision ended.
enum End {
    QemuEnded,
    Late(String),
    Signal(Signal),
}

impl<'a> Session<'a> {
    pub fn new(hardware: Hardware, guest: &'a Guest) -> Self {
        Self {
            hardware,
            guest,
            images: &[],
            monitor: None,
            debugger: None,
            timeout: None,
            verbose: false,
        }
    }

    /// Returns the job's exit status. After a fatal signal it cleans up, and the process ends.
    pub fn run(mut self, stdout: &mut (dyn Write + Send), terminal: &Terminal) -> Result<u8> {
        let signals = Signals::watch()?;
        let boot_deadline = self.debugger.is_none().then_some(BOOT_DEADLINE);
        let (qemu, console, log_port) = self.start()?;
        let mut log = Log::new(self.verbose);

        thread::scope(|scope| {
            let serving = scope.spawn(|| {
                console
                    .serve(stdout, terminal)
                    .inspect_err(|_| qemu.signal(Signal::SIGKILL))
            });
            let mut supervisor = Supervisor {
                qemu: &qemu,
                console: &console,
                terminal,
                started: Instant::now(),
                interrupted: None,
                timeout: self.timeout,
                boot_deadline,
            };
            let end = supervisor.watch(&signals, &log_port, &mut log);
            let interrupted = supervisor.interrupted.is_some();
            if !matches!(end, End::QemuEnded) {
                qemu.signal(Signal::SIGKILL);
            }
            let killer = qemu.wait();
            terminal.set_raw(false);
            if let End::Signal(signal) = end {
                signals::die_of(signal);
            }
            // The rest of the output may wait for a slow reader, who can now simply kill us.
            drop(signals);
            let served = serving
                .join()
                .unwrap_or_else(|panic| panic::resume_unwind(panic));
            terminal.set_raw(false);

            match (end, served?) {
                (End::Late(what), _) => Err(TimedOut(log.report(&what)).into()),
                (
                    _,
                    Served {
                        output_error: Some(error),
                        ..
                    },
                ) => match error.kind() {
                    ErrorKind::BrokenPipe => Ok(128 + Signal::SIGPIPE as u8),
                    ErrorKind::Other => Err(error.into()),
                    _ => Err(anyhow!("cannot write to standard output: {error}")),
                },
                // So that Ctrl-C also ends the script that runs us.
                (
                    _,
                    Served {
                        status: Some(130), ..
                    },
                ) if interrupted && !self.guest.is_interactive() => signals::die_of(Signal::SIGINT),
                (
                    _,
                    Served {
                        status: Some(status),
                        ..
                    },
                ) => Ok(status),
                _ => Err(anyhow!(explain(qemu.failure(killer), &mut log))),
            }
        })
    }

    fn start(&mut self) -> Result<(Qemu, Console, UnixStream)> {
        let (console, console_port) = Console::new()?;
        let (log, log_port) = UnixStream::pair()?;
        let mut builder = Builder::new(self.hardware);
        builder.boot(self.guest.kernel(), &self.guest.archive())?;
        builder.console(log_port, console_port);
        for image in self.images {
            builder.nvdimm(image)?;
        }
        if let Some(monitor) = self.monitor.take() {
            builder.monitor(monitor);
        }
        if let Some(debugger) = self.debugger.take() {
            builder.debugger(debugger);
        }
        Ok((builder.spawn(self.verbose)?, console, log))
    }
}

/// Why QEMU ended before the guest had sent its status.
fn explain(qemus_failure: Option<String>, log: &mut Log) -> String {
    match qemus_failure {
        Some(failure) => failure,
        _ if log.contains("panic") => log.report("the guest panicked"),
        _ => log.report("the guest crashed"),
    }
}

/// Handles signals and deadlines while the guest runs.
struct Supervisor<'a> {
    qemu: &'a Qemu,
    console: &'a Console,
    terminal: &'a Terminal,
    started: Instant,
    /// When the guest was sent the Ctrl-C that it may still have to answer.
    interrupted: Option<Instant>,
    timeout: Option<Duration>,
    boot_deadline: Option<Duration>,
}

impl Supervisor<'_> {
    fn watch(&mut self, signals: &Signals, mut log_port: &UnixStream, log: &mut Log) -> End {
        let mut buffer = [0; 4096];
        loop {
            let mut watched =
                [log_port.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let idle = self.timeout.is_none() && self.console.has_booted();
            let patience = if idle {
                PollTimeout::NONE
            } else {
                TICK_MILLISECONDS.into()
            };
            if poll(&mut watched, patience).is_ok() && watched[0].any() == Some(true) {
                match log_port.read(&mut buffer) {
                    Ok(0) | Err(_) => return End::QemuEnded,
                    Ok(length) => log.add(&buffer[..length]),
                }
            }
            if let Some(end) = signals
                .next()
                .and_then(|signal| self.handle(signal))
                .or_else(|| self.late())
            {
                return end;
            }
        }
    }

    fn late(&self) -> Option<End> {
        let passed = |deadline: &Duration| self.started.elapsed() > *deadline;
        let what = if self.console.has_booted() {
            format!(
                "the guest hung, or needs more than {:?} (--timeout)",
                self.timeout.filter(passed)?
            )
        } else {
            let deadline = self.timeout.or(self.boot_deadline).filter(passed)?;
            format!("the guest hung: it had not booted after {deadline:?}")
        };
        Some(End::Late(what))
    }

    fn handle(&mut self, signal: Signal) -> Option<End> {
        match signal {
            Signal::SIGWINCH => self.console.describe_terminal(),
            Signal::SIGTSTP => self.suspend(),
            Signal::SIGINT if self.console.has_booted() => match self.interrupted {
                Some(sent) if !self.console.has_answered() => {
                    return (sent.elapsed() > INTERRUPT_PATIENCE).then_some(End::Signal(signal));
                }
                _ => {
                    self.interrupted = Some(Instant::now());
                    self.console.interrupt();
                }
            },
            _ => return Some(End::Signal(signal)),
        }
        None
    }

    /// Ctrl-Z: stops the guest along with us, and gives the terminal back meanwhile.
    fn suspend(&mut self) {
        let stopped = Instant::now();
        self.qemu.signal(Signal::SIGSTOP);
        let was_raw = self.terminal.set_raw(false);
        _ = signal::raise(Signal::SIGSTOP);
        self.terminal.set_raw(was_raw);
        self.qemu.signal(Signal::SIGCONT);
        self.started += stopped.elapsed();
    }
}
