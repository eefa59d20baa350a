//! A test's own image, and the means to boot it. Each call that runs something is one boot.
//!
//! ```text
//! let machine = Machine::new().cpus(4).size("512M");
//! machine.step("files::reboot::fill", &["200"]);      // a step of the guest's test program
//! assert_eq!(machine.shell("cat a"), "hello\n");      // shell commands, which must succeed
//! let bytes = std::fs::read(machine.image());
//!
//! let mut run = machine.start_step("files::crash::load", &[]);
//! assert_eq!(run.read_line(), "acknowledged 1");
//! let unread = run.kill();                            // SIGKILL to QEMU
//! ```

use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{self, SigHandler, Signal};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::programs;

/// Only a hung guest takes this long.
const TIMEOUT_SECONDS: &str = "300";
const RUNNER: &str = env!("CARGO_BIN_EXE_nova-qemu");

/// The runner's cache, one for all tests. KVM is tried before they load the host, which could make
/// the trial late.
pub static CACHE: LazyLock<PathBuf> = LazyLock::new(|| {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("cache");
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut boot = Command::new(RUNNER);
    boot.args(["--verbose", "--size", "32M", "--timeout", TIMEOUT_SECONDS]);
    boot.current_dir(&scratch).env("XDG_CACHE_HOME", &cache);
    let log = text(boot.output().unwrap().stderr);
    // Past the harness, which would show it only with a failure.
    if let Some(why) = log.lines().find(|line| line.contains("using TCG")) {
        _ = writeln!(std::io::stderr(), "{why}");
    }
    cache
});

pub struct Machine {
    directory: TempDir,
    options: Vec<(&'static str, OsString)>,
}

impl Machine {
    /// Two CPUs, KVM where it works, and an image of 64 MiB that the first boot creates.
    pub fn new() -> Self {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let machine = Self {
            directory,
            options: Vec::new(),
        };
        machine
            .cpus(2)
            .size("64M")
            .option("--timeout", TIMEOUT_SECONDS)
    }

    pub fn cpus(self, count: u32) -> Self {
        self.option("--cpus", count.to_string())
    }

    pub fn size(self, size: &str) -> Self {
        self.option("--size", size)
    }

    /// Sets an option of `nova-qemu` for all later boots.
    pub fn option(self, name: &'static str, value: impl AsRef<OsStr>) -> Self {
        let mut machine = self.without(name);
        machine.options.push((name, value.as_ref().into()));
        machine
    }

    pub fn without(mut self, name: &str) -> Self {
        self.options.retain(|option| option.0 != name);
        self
    }

    /// Boots with `file` as the built-in `program`. See [`programs::guest`] for test builds.
    pub fn replace(self, program: &str, file: &Path) -> Self {
        self.option("--replace", format!("{program}={}", file.display()))
    }

    /// Where the runner works. The directory goes when the machine does.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn image(&self) -> PathBuf {
        self.directory().join("nova.img")
    }

    /// `nova-qemu` with this machine's options, then `arguments`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(RUNNER);
        command
            .current_dir(self.directory())
            .env("XDG_CACHE_HOME", &*CACHE);
        for (name, value) in &self.options {
            command.arg(name).arg(value);
        }
        command.args(arguments).stdin(Stdio::null());
        command
    }

    /// `nova-qemu`, set to run one step of the guest's test program.
    pub fn step_command(&self, step: &str, arguments: &[&str]) -> Command {
        let mut command = self.command(&["exec"]);
        command
            .arg(programs::guest_tests())
            .arg(step)
            .args(arguments);
        command
    }

    /// Runs a step, which must succeed, and returns its standard output.
    pub fn step(&self, step: &str, arguments: &[&str]) -> String {
        text(succeed(&mut self.step_command(step, arguments)))
    }

    /// As [`step`](Self::step), for one that crashes the service on purpose.
    pub fn crashing_step(&self, step: &str) -> String {
        let output = self.step_command(step, &[]).output().unwrap();
        assert!(
            output.status.success() && service_crashed(&output),
            "{}",
            describe(&output)
        );
        text(output.stdout)
    }

    pub fn start_step(&self, step: &str, arguments: &[&str]) -> Run {
        Run::start(self.step_command(step, arguments))
    }

    /// Runs a script, which must succeed and print no error, and returns its standard output.
    pub fn shell(&self, script: &str) -> String {
        let output = self.try_shell(script);
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{}",
            describe(&output)
        );
        text(output.stdout)
    }

    pub fn try_shell(&self, script: &str) -> Output {
        self.command(&["-c", script]).output().unwrap()
    }
}

/// Runs `command`, which must succeed, and returns its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(
        output.status.success() && !service_crashed(&output),
        "{command:?}: {}",
        describe(&output)
    );
    output.stdout
}

/// A restart hides a crash from the guest's programs, so the host has to look for it.
pub fn service_crashed(output: &Output) -> bool {
    text(&output.stderr).contains("init: the file service crashed")
}

/// A standard input that holds `bytes`.
pub fn input(bytes: &[u8]) -> fs::File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    file.rewind().unwrap();
    file
}

pub fn text(bytes: impl AsRef<[u8]>) -> String {
    String::from_utf8_lossy(bytes.as_ref()).into()
}

pub fn describe(output: &Output) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = output;
    format!(
        "{status}\n--- stdout\n{}--- stderr\n{}",
        text(stdout),
        text(stderr)
    )
}

/// Tests that were started in the background, or by `nohup`, ignore these, and so would `command`.
pub fn heed_signals(command: &mut Command) -> &mut Command {
    // SAFETY: the closure only makes system calls, and installs no handler.
    unsafe {
        command.pre_exec(|| {
            for ignored in [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT] {
                signal::signal(ignored, SigHandler::SigDfl)?;
            }
            Ok(())
        })
    }
}

/// A boot in progress. Dropping it ends it.
pub struct Run {
    runner: Child,
    stdout: BufReader<ChildStdout>,
    stderr: fs::File,
}

impl Run {
    pub fn start(mut command: Command) -> Self {
        let stderr = tempfile::tempfile().unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(stderr.try_clone().unwrap());
        let mut runner = heed_signals(&mut command).spawn().unwrap();
        let stdout = BufReader::new(runner.stdout.take().unwrap());
        Self {
            runner,
            stdout,
            stderr,
        }
    }

    /// The next line of standard output, without its end. There must be one.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        assert!(
            line.pop() == Some('\n'),
            "the output ended early: {}",
            describe(&self.finish())
        );
        line
    }

    pub fn write_line(&mut self, line: &str) {
        writeln!(self.runner.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub fn runner(&self) -> Pid {
        Pid::from_raw(self.runner.id() as i32)
    }

    /// Kills QEMU, and returns all the unread output that the guest had written by then.
    pub fn kill(mut self) -> String {
        signal::kill(qemu_of(self.runner()), Signal::SIGKILL).unwrap();
        let output = self.finish();
        assert!(
            text(&output.stderr).contains("killed by SIGKILL"),
            "{}",
            describe(&output)
        );
        text(output.stdout)
    }

    /// Ends standard input, waits, and returns the output that has not been read.
    pub fn finish(&mut self) -> Output {
        drop(self.runner.stdin.take());
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        self.stdout.read_to_end(&mut stdout).unwrap();
        let status = self.runner.wait().unwrap();
        self.stderr.rewind().unwrap();
        self.stderr.read_to_end(&mut stderr).unwrap();
        let output = Output {
            status,
            stdout,
            stderr,
        };
        assert!(!service_crashed(&output), "{}", describe(&output));
        output
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        _ = self.runner.kill();
        _ = self.runner.wait();
    }
}

/// The QEMU that `runner` has started.
pub fn qemu_of(runner: Pid) -> Pid {
    child_of(runner, "qemu-system-x86")
}

pub fn child_of(process: Pid, name: &str) -> Pid {
    let prefix = |pid| format!("{pid} ({name}) ");
    let mut processes = fs::read_dir("/proc").unwrap().flatten();
    let found = processes.find_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let status = fs::read_to_string(entry.path().join("stat")).ok()?;
        let parent = status.strip_prefix(&prefix(pid))?.split(' ').nth(1)?;
        (parent == process.to_string()).then_some(Pid::from_raw(pid))
    });
    found.unwrap_or_else(|| panic!("process {process} has no child called {name}"))
}

/// Waits until `condition` holds, which on however busy a host it soon must.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "gave up waiting until {what}"
        );
        thread::sleep(Duration::from_millis(10));
    }
}
