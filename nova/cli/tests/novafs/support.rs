//! A scratch directory to run `novafs` in, and the means to mount things without leaving a trace.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

pub const NOVAFS: &str = env!("CARGO_BIN_EXE_novafs");

/// A working directory. Command lines are split at spaces.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// One that holds an empty image, `img`.
    pub fn with_image(options: &str) -> Self {
        let scratch = Self::new();
        scratch.ok(&format!("mkfs img --sparse {options}"));
        scratch
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// Makes a file in `img`.
    pub fn put(&self, path: &str, contents: impl AsRef<[u8]>) {
        self.write("staged", contents);
        self.ok(&format!("put img staged {path}"));
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(NOVAFS);
        command.args(line.split_whitespace()).current_dir(&self.0);
        command
    }

    /// Runs `novafs`, and expects this exit status.
    #[track_caller]
    pub fn exits(&self, status: i32, line: &str) -> Output {
        let output = self.command(line).output().unwrap();
        let (out, errors) = (text(&output.stdout), text(&output.stderr));
        assert_eq!(
            output.status.code(),
            Some(status),
            "novafs {line}\n{out:.2000}{errors}"
        );
        output
    }

    /// Runs `novafs`, expects success and no complaint, and returns what it printed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let output = self.exits(0, line);
        assert_eq!(text(&output.stderr), "", "novafs {line}");
        text(&output.stdout)
    }

    /// Runs `novafs`, and expects this status and one line of error that holds `cause`.
    #[track_caller]
    pub fn fails(&self, status: i32, line: &str, cause: &str) {
        let errors = text(&self.exits(status, line).stderr);
        assert!(
            errors.contains(cause) && errors.lines().count() == 1,
            "novafs {line}: {errors}"
        );
    }

    /// Runs a shell script, expects success, and returns what it printed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", script])
            .env("NOVAFS", NOVAFS)
            .env("LC_ALL", "C")
            .current_dir(&self.0);
        let output = shell.output().unwrap();
        let (out, errors) = (text(&output.stdout), text(&output.stderr));
        assert!(output.status.success(), "{script}\n{out}{errors}");
        out
    }

    pub fn inspect(&self, path: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(&format!("inspect img {path} --json"))).unwrap()
    }

    /// Mounts `img` on `mnt`. Call it only inside [`isolated`].
    pub fn mount(&self, options: &str) -> Mounted {
        self.mount_on("img", "mnt", options)
    }

    pub fn mount_on(&self, image: &str, directory: &str, options: &str) -> Mounted {
        let path = self.path(directory);
        fs::create_dir_all(&path).unwrap();
        let unmounted = fs::metadata(&path).unwrap().dev();
        let mut command = self.command(&format!("mount {image} {directory} {options}"));
        let mut server = command.stdin(Stdio::null()).spawn().unwrap();
        eventually("the mount", || {
            assert_eq!(server.try_wait().unwrap(), None, "novafs mount ended");
            fs::metadata(&path).unwrap().dev() != unmounted
        });
        Mounted(server)
    }
}

/// A running `novafs mount`.
pub struct Mounted(Child);

impl Mounted {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn wait(mut self) -> ExitStatus {
        eventually("the end of novafs mount", || {
            self.0.try_wait().unwrap().is_some()
        });
        self.0.wait().unwrap()
    }

    pub fn unmount(self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success());
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

/// Runs the calling test again as root, with mounts and processes of its own, which vanish with it
/// however it ends.
pub fn isolated(test: impl FnOnce()) {
    const MARK: &str = "NOVAFS_TEST_IS_ISOLATED";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let mut command = Command::new(if geteuid().is_root() { "env" } else { "sudo" });
    command.args([
        "env",
        &format!("{MARK}=1"),
        &format!("PATH={}", std::env::var("PATH").unwrap()),
    ]);
    command.args([
        "unshare",
        "--mount",
        "--pid",
        "--mount-proc",
        "--kill-child",
    ]);
    command.arg(std::env::current_exe().unwrap());
    let output = command
        .args(["--exact", std::thread::current().name().unwrap()])
        .output();
    let output = output.expect("this test needs root, or sudo");
    let (out, errors) = (text(&output.stdout), text(&output.stderr));
    assert!(
        output.status.success() && out.contains(" 1 passed"),
        "{out}{errors}"
    );
}

/// Waits for something that happens in another process.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !happened() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
