//! Unmodified Linux programs in the guest. `make test` installs them.
//!
//! ```text
//! let machine = Machine::new();
//! succeed(&mut machine.exec(&[], &["sqlite3", "a.db", "create table t(x)"]));
//! assert_eq!(machine.sh(&["sqlite3"], "sqlite3 a.db .tables | wc -l"), "1\n");
//! machine.assert_clean();
//! ```

mod applications;
mod busybox;
mod calls;
mod differential;
mod exec;
mod lmdb;
mod msync;
mod pressure;
mod shared;
mod sqlite;
mod stress;
mod suites;
mod users;

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::machine::{Machine, describe, succeed, text};

impl Machine {
    /// `nova-qemu exec`, set to run `command` and to bring the files and programs in `with`.
    pub fn exec(&self, with: &[&str], command: &[&str]) -> Command {
        let mut runner = self.command(&["exec"]);
        runner.args(with.iter().flat_map(|extra| ["--with", extra]));
        runner.args(command);
        runner
    }

    /// As [`exec`](Self::exec), for a BusyBox script that stops at the first failure.
    pub fn sh_command(&self, with: &[&str], script: &str) -> Command {
        self.exec(with, &["busybox", "sh", "-ec", script])
    }

    /// Runs a script, which must succeed and print no error, and returns its standard output.
    #[track_caller]
    pub fn sh(&self, with: &[&str], script: &str) -> String {
        quietly(&mut self.sh_command(with, script))
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        let image = nova::Image::open_read_only(self.image()).unwrap();
        let report = nova::check::check(&image).unwrap();
        assert!(report.is_clean(), "{:#?}", report.problems);
    }

    /// Builds a C file of `userspace-tests/linux` in this machine's directory, and returns its path.
    pub fn compile(&self, name: &str, flags: &[&str]) -> String {
        self.compile_with("cc", name, &[&["-O1", "-Wall", "-pthread"], flags].concat())
    }

    fn compile_with(&self, compiler: &str, name: &str, flags: &[&str]) -> String {
        let source = in_project("userspace-tests/linux").join(name);
        let program = self.directory().join(source.file_stem().unwrap());
        let mut command = Command::new(compiler);
        succeed(command.arg("-o").arg(&program).arg(source).args(flags));
        program.into_os_string().into_string().unwrap()
    }
}

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// As [`Machine::sh`], but on Linux, in an empty directory.
#[track_caller]
fn on_host(script: &str) -> String {
    let [directory, commands] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    succeed(
        Command::new("busybox")
            .args(["--install", "-s"])
            .arg(commands.path()),
    );
    let script = format!("PATH='{}':$PATH\n{script}", commands.path().display());
    let mut shell = Command::new("busybox");
    quietly(shell.args(["sh", "-ec", &script]).current_dir(&directory))
}

#[track_caller]
fn quietly(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let is_quiet = output.status.success() && output.stderr.is_empty();
    assert!(is_quiet, "{}", describe(&output));
    text(output.stdout)
}
