//! `novafs ls` and `novafs cat`. Neither changes the image.

use std::ffi::OsStr;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use nova::{FileKind, FileSystem, Follow, Stat};

use crate::image::{self, Files};
use crate::show;

/// List a directory of an image
#[derive(clap::Args)]
#[command(after_help = "Example:\n  novafs ls -l nova.img /.snapshots/monday")]
pub struct Ls {
    #[command(flatten)]
    image: Files,
    /// A directory or file in the image
    #[arg(default_value = "/")]
    path: PathBuf,
    /// Also show mode, links, owner, group, size and modification time
    #[arg(short, long)]
    long: bool,
    /// End each entry with NUL, not a newline
    #[arg(short = '0', long)]
    zero: bool,
}

impl Ls {
    pub fn run(self) -> Result<ExitCode> {
        let fs = self.image.read()?;
        let (directory, names) = self.select(&fs).with_context(|| show::path(&self.path))?;
        let mut out = BufWriter::new(io::stdout().lock());
        let mut status = ExitCode::SUCCESS;
        for name in names {
            let path = directory.join(OsStr::from_bytes(&name));
            let line = if self.long {
                long_line(&fs, &path, &name)
            } else {
                Ok(show::listed(&name))
            };
            match line.with_context(|| show::path(&path)) {
                Ok(line) => {
                    out.write_all(&line)?;
                    out.write_all(if self.zero { b"\0" } else { b"\n" })?;
                }
                Err(error) => {
                    show::error(&error);
                    status = ExitCode::FAILURE;
                }
            }
        }
        out.flush()?;
        Ok(status)
    }

    /// The names to list, and the directory that they are relative to.
    fn select(&self, fs: &FileSystem) -> nova::Result<(&Path, Vec<Vec<u8>>)> {
        let named = image::find(fs, &self.path, Follow::No)?;
        // As in ls(1), a long listing describes a symlink and a short one goes through it.
        let node = match image::find(fs, &self.path, Follow::Yes) {
            Ok(target) if !self.long => target,
            _ => named,
        };
        Ok(match node.kind() {
            FileKind::Directory => (&self.path, image::names(fs, &node)?),
            _ => (Path::new(""), vec![image::bytes(&self.path).to_vec()]),
        })
    }
}

fn long_line(fs: &FileSystem, path: &Path, name: &[u8]) -> nova::Result<Vec<u8>> {
    let node = image::find(fs, path, Follow::No)?;
    let stat = fs.stat(&node)?;
    let Stat {
        links,
        uid,
        gid,
        size,
        ..
    } = stat;
    let (mode, time) = (
        mode_letters(stat.kind, stat.mode),
        show::time(stat.modified),
    );
    let mut line = format!("{mode} {links:>3} {uid:>5} {gid:>5} {size:>12} {time} ").into_bytes();
    line.extend(show::listed(name));
    if stat.kind == FileKind::Symlink {
        line.extend(b" -> ");
        line.extend(show::listed(&fs.read_link(&node)?));
    }
    Ok(line)
}

/// A mode as `drwxr-xr-x`.
fn mode_letters(kind: FileKind, mode: u32) -> String {
    let mut letters = String::from(match kind {
        FileKind::Fifo => 'p',
        FileKind::CharDevice => 'c',
        FileKind::Directory => 'd',
        FileKind::BlockDevice => 'b',
        FileKind::File => '-',
        FileKind::Symlink => 'l',
        FileKind::Socket => 's',
    });
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let bits = mode >> shift;
        letters.push(if bits & 4 != 0 { 'r' } else { '-' });
        letters.push(if bits & 2 != 0 { 'w' } else { '-' });
        letters.push(match (mode & special_bit != 0, bits & 1 != 0) {
            (true, true) => special,
            (true, false) => special.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    letters
}

/// Write a file of an image to standard output
#[derive(clap::Args)]
#[command(after_help = "Example:\n  novafs cat nova.img /notes.txt")]
pub struct Cat {
    #[command(flatten)]
    image: Files,
    /// A file in the image
    path: PathBuf,
}

impl Cat {
    pub fn run(self) -> Result<()> {
        let fs = self.image.read()?;
        let name = || show::path(&self.path);
        let file = image::find(&fs, &self.path, Follow::Yes).with_context(name)?;
        let mut out = io::stdout().lock();
        let mut buffer = vec![0; image::CHUNK];
        let mut offset = 0;
        loop {
            let length = fs.read(&file, offset, &mut buffer).with_context(name)?;
            if length == 0 {
                return Ok(out.flush()?);
            }
            out.write_all(&buffer[..length])?;
            offset += length as u64;
        }
    }
}
