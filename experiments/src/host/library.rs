//! The library's calls beside tmpfs's and, with `--peers`, RedoxFS's.

#[path = "../../peers/redoxfs/contest.rs"]
mod contest;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nova::{Follow, NewFile, Node, Protection, RenameMode};
use rustix::fs::{AtFlags, Mode, OFlags};

use self::contest::Contender;
use super::ROOT;
use super::ram::RamFileSystem;
use crate::catalog::Experiment;
use crate::lab::{Lab, Sample};
use crate::peers;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "library",
    "The library beside tmpfs and RedoxFS, on the host",
    run,
);

const REDOXFS_SOURCES: [(&str, &str); 4] = [
    ("Cargo.toml", include_str!("../../peers/redoxfs/Cargo.toml")),
    ("Cargo.lock", include_str!("../../peers/redoxfs/Cargo.lock")),
    ("main.rs", include_str!("../../peers/redoxfs/main.rs")),
    ("contest.rs", include_str!("../../peers/redoxfs/contest.rs")),
];

fn run(lab: &Lab) -> Result<Findings> {
    let (files, rounds, size) = lab.scale((1000, 9, 256 << 20), (50, 2, 32 << 20));
    let mut figure = Figure::new(
        "library",
        "One call of the library, of tmpfs and of RedoxFS",
        "operation",
        "ns",
    )
    .method(format!(
        "{files} files of 64 KiB; {rounds} rounds, and 2 of RedoxFS. NOVA and RedoxFS are libraries on memory. tmpfs \
         is reached through system calls, and keeps nothing after a power cut."
    ));
    let mut none = RamFileSystem::new(size, Protection::None)?;
    let mut full = RamFileSystem::new(size, Protection::Full)?;
    let directory = tempfile::tempdir_in("/dev/shm").context("cannot use the tmpfs at /dev/shm")?;
    let mut tmpfs = Tmpfs(File::open(&directory)?);
    for _ in 0..rounds {
        for (system, times) in [
            ("NOVA none", contest::round(&mut none, files)?),
            ("NOVA full", contest::round(&mut full, files)?),
            (
                "tmpfs",
                contest::round(&mut tmpfs, files).context("on the tmpfs at /dev/shm")?,
            ),
        ] {
            times
                .into_iter()
                .for_each(|(operation, time)| figure.add(operation, system, time));
        }
    }
    if lab.peers {
        figure.add_all(&lab.tolerate(redoxfs(files, 2)).unwrap_or_default(), 1.0);
    }

    let mut claims = Vec::new();
    for (peer, least) in [("tmpfs", 3.0), ("RedoxFS", 20.0)] {
        for operation in ["create", "rename", "unlink"] {
            let measured = figure.ratio(operation, peer, "NOVA full");
            claims.push(Claim::target(
                format!("{operation}, full: speed over {peer}"),
                least..,
                "×",
                measured,
            ));
        }
    }
    Ok(Findings::new([figure], claims))
}

/// Builds RedoxFS's program in the cache, and runs it.
fn redoxfs(files: usize, rounds: usize) -> Result<Vec<Sample>> {
    let directory = peers::cache()?.join("redoxfs");
    fs::create_dir_all(&directory)?;
    for (name, text) in REDOXFS_SOURCES {
        // Cargo rebuilds whatever was written to.
        if !fs::read_to_string(directory.join(name)).is_ok_and(|old| old == text) {
            fs::write(directory.join(name), text)?;
        }
    }
    eprintln!("      RedoxFS, which cargo builds on first use");
    let mut cargo = Command::new("cargo");
    cargo.args([
        "run",
        "--quiet",
        "--release",
        "--locked",
        "--target-dir",
        "target",
        "--",
    ]);
    cargo.args([files.to_string(), rounds.to_string()]);
    let output = cargo
        .current_dir(directory)
        .stderr(Stdio::inherit())
        .output()
        .context("RedoxFS needs cargo")?;
    ensure!(output.status.success(), "RedoxFS's program failed");
    String::from_utf8(output.stdout)?
        .lines()
        .map(|line| Sample::parse("RedoxFS", line))
        .collect()
}

impl Contender for RamFileSystem {
    type File = Node;

    fn create(&mut self, name: &str) -> Result<()> {
        (**self).create(self.root(), name.as_bytes(), NewFile::File, 0o644, ROOT)?;
        Ok(())
    }

    fn open(&mut self, name: &str) -> Result<Node> {
        Ok(self.lookup(self.root(), name.as_bytes(), Follow::Yes, ROOT)?)
    }

    fn write(&mut self, file: &Node, offset: u64, bytes: &[u8]) -> Result<()> {
        Ok((**self).write(file, offset, bytes, ROOT)?)
    }

    fn read(&mut self, file: &Node, offset: u64, into: &mut [u8]) -> Result<usize> {
        Ok((**self).read(file, offset, into)?)
    }

    fn size(&mut self, name: &str) -> Result<u64> {
        let file = Contender::open(self, name)?;
        Ok(self.stat(&file)?.size)
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let root = self.root();
        Ok((**self).rename(
            root,
            from.as_bytes(),
            root,
            to.as_bytes(),
            RenameMode::Replace,
            ROOT,
        )?)
    }

    fn unlink(&mut self, name: &str) -> Result<()> {
        Ok((**self).unlink(self.root(), name.as_bytes(), ROOT)?)
    }
}

/// An open directory.
struct Tmpfs(File);

impl Contender for Tmpfs {
    type File = File;

    fn create(&mut self, name: &str) -> Result<()> {
        rustix::fs::openat(
            &self.0,
            name,
            OFlags::CREATE | OFlags::WRONLY,
            Mode::from(0o644),
        )?;
        Ok(())
    }

    fn open(&mut self, name: &str) -> Result<File> {
        Ok(rustix::fs::openat(&self.0, name, OFlags::RDWR, Mode::empty())?.into())
    }

    fn write(&mut self, file: &File, offset: u64, bytes: &[u8]) -> Result<()> {
        Ok(file.write_all_at(bytes, offset)?)
    }

    fn read(&mut self, file: &File, offset: u64, into: &mut [u8]) -> Result<usize> {
        Ok(file.read_at(into, offset)?)
    }

    fn size(&mut self, name: &str) -> Result<u64> {
        Ok(rustix::fs::statat(&self.0, name, AtFlags::empty())?.st_size as u64)
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        Ok(rustix::fs::renameat(&self.0, from, &self.0, to)?)
    }

    fn unlink(&mut self, name: &str) -> Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name, AtFlags::empty())?)
    }
}
