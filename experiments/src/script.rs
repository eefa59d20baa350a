//! A workload made of Linux programs: a BusyBox script, and what it needs from the host. It starts
//! in an empty file system, and stops at the first command that fails. `Lab::linux` runs it.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// What the C programs include.
const HEADER: (&str, &str) = ("common.h", include_str!("../programs/common.h"));

pub struct Script {
    text: String,
    sources: Vec<Source>,
    /// Programs of the host's, each with its Debian package.
    installed: Vec<(&'static str, &'static str)>,
    pub rounds: usize,
    pub peers: Peers,
}

/// Which of Linux's file systems `--peers` adds.
#[derive(Clone, Copy, PartialEq)]
pub enum Peers {
    All,
    Dax,
    None,
}

struct Source {
    file: &'static str,
    text: &'static str,
    flags: &'static [&'static str],
}

/// A script whose programs are built.
pub struct Prepared {
    pub text: String,
    /// The programs, which keep their paths in the guest.
    pub files: Vec<PathBuf>,
    _directory: TempDir,
}

impl Script {
    pub fn new(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            sources: Vec::new(),
            installed: Vec::new(),
            rounds: 1,
            peers: Peers::All,
        }
    }

    /// Compiles `NAME.c` or `NAME.cc`, and puts `NAME` on the script's PATH.
    pub fn compile(
        mut self,
        file: &'static str,
        text: &'static str,
        flags: &'static [&'static str],
    ) -> Self {
        self.sources.push(Source { file, text, flags });
        self
    }

    /// Brings a program on the host's PATH, with its libraries.
    pub fn with(mut self, program: &'static str, debian_package: &'static str) -> Self {
        self.installed.push((program, debian_package));
        self
    }

    /// Runs it so many times on each system, each time on a fresh image.
    pub fn rounds(self, rounds: usize) -> Self {
        Self { rounds, ..self }
    }

    pub fn peers(self, peers: Peers) -> Self {
        Self { peers, ..self }
    }

    pub fn prepare(&self) -> Result<Prepared> {
        locate("busybox", "busybox")?;
        let directory = tempfile::tempdir()?;
        fs::write(directory.path().join(HEADER.0), HEADER.1)?;
        let built = self
            .sources
            .iter()
            .map(|source| source.build(directory.path()));
        let installed = self
            .installed
            .iter()
            .map(|(name, package)| locate(name, package));
        let files: Vec<_> = built.chain(installed).collect::<Result<_>>()?;
        let path = env::join_paths(files.iter().filter_map(|file| file.parent()))?;
        let path = path.to_str().context("a program's path is not UTF-8")?;
        Ok(Prepared {
            text: format!(
                "set -o pipefail; PATH='{}':$PATH\n{}",
                path.replace('\'', r"'\''"),
                self.text
            ),
            files,
            _directory: directory,
        })
    }
}

impl Source {
    fn build(&self, directory: &Path) -> Result<PathBuf> {
        let source = directory.join(self.file);
        let program = source.with_extension("");
        fs::write(&source, self.text)?;
        let compiler = match self.file.ends_with(".cc") {
            true => locate("c++", "g++")?,
            false => locate("cc", "gcc")?,
        };
        let mut command = Command::new(compiler);
        command
            .args(["-O2", "-Wall", "-pthread", "-o"])
            .args([&program, &source]);
        ensure!(
            command.args(self.flags).status()?.success(),
            "cannot compile {}; `make bench` installs the libraries that workloads need",
            self.file
        );
        Ok(program)
    }
}

/// Finds a program as a shell would.
pub fn locate(name: &str, debian_package: &str) -> Result<PathBuf> {
    let is_program = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let directories = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&directories)
        .map(|directory| directory.join(name))
        .find(is_program);
    let found = found
        .with_context(|| format!("{name} is not on PATH; Debian's package is {debian_package}"))?;
    Ok(std::path::absolute(found)?)
}
