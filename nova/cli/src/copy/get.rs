//! `novafs get`: from an image to the host.
//!
//! The image may be hostile. Files are only ever created afresh and renamed into place, and only
//! in real directories, so no name or symlink in the image can lead outside the destination.

use std::cell::Cell;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use nova::{Error, FileKind, FileSystem, Follow, Node, Stat, Timestamp};
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, mknodat, utimensat};

use super::{Direction, Facts, Item, copy_tree, draft_beside, place_in};
use crate::image::{self, CHUNK, Files, Identity, ROOT, identity};
use crate::show;

const SET_ID_BITS: u32 = 0o6000;

/// Copy a file or a tree out of an image, with its attributes, links and holes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  novafs get nova.img /.snapshots/monday/doc restored")]
pub struct Get {
    #[command(flatten)]
    image: Files,
    /// What to copy; DIR/. means the contents of DIR
    path: PathBuf,
    /// Its new path on the host, or a directory to put it in
    host_path: PathBuf,
    /// Leave out owners, set-id bits, devices and attributes other than user.*
    #[arg(long)]
    untrusted: bool,
}

impl Get {
    pub fn run(self) -> Result<ExitCode> {
        ensure!(
            self.host_path != Path::new("-"),
            "novafs cat writes to standard output; a file of that name is ./-"
        );
        let fs = self.image.read()?;
        let mut kept_directory = None;
        let target = if self.host_path.is_dir() {
            // The final dot leads through a symlink that the user named.
            kept_directory = Some(self.host_path.join("."));
            place_in(&self.host_path.join("."), &self.path)
        } else if fs::symlink_metadata(&self.host_path).is_ok_and(|old| !old.is_file()) {
            bail!(
                "{}: neither a regular file nor a directory",
                show::path(&self.host_path)
            );
        } else {
            self.host_path
        };
        let direction = OntoHost {
            fs: &fs,
            image: self.image.identities()?,
            kept_directory,
            trusted: !self.untrusted,
            left_out: Cell::default(),
        };
        copy_tree(&direction, &self.path, &target)
    }
}

struct OntoHost<'a> {
    fs: &'a FileSystem,
    /// The image's files, which must not be replaced.
    image: Vec<Identity>,
    /// A destination that was there before, and keeps its own owner and mode.
    kept_directory: Option<PathBuf>,
    trusted: bool,
    left_out: Cell<bool>,
}

impl Direction for OntoHost<'_> {
    type Attributes = Stat;

    fn examine(&self, source: &Path) -> Result<Facts<Stat>> {
        let stat = self.fs.stat(&self.node(source)?)?;
        Ok(Facts {
            identity: (0, stat.ino),
            is_directory: stat.kind == FileKind::Directory,
            has_other_names: stat.links > 1,
            stored_bytes: stat.size.min(stat.pages * nova::limits::PAGE_SIZE),
            attributes: stat,
        })
    }

    fn list(&self, source: &Path) -> Result<Vec<OsString>> {
        let names = image::names(self.fs, &self.node(source)?)?;
        Ok(names.into_iter().map(OsString::from_vec).collect())
    }

    fn make_directory(&self, target: &Path) -> Result<()> {
        match DirBuilder::new().mode(0o700).create(target) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                let old = fs::symlink_metadata(target)?;
                ensure!(old.is_dir(), Error::NotADirectory);
                if self.kept_directory.as_deref() != Some(target) {
                    // An earlier copy may be read-only. If this fails, so will what needs it.
                    let open = Permissions::from_mode(old.permissions().mode() | 0o700);
                    let _ = fs::set_permissions(target, open);
                }
                Ok(())
            }
            outcome => Ok(outcome?),
        }
    }

    fn finish_directory(&self, item: &Item<Stat>) -> Result<()> {
        if self.kept_directory.as_ref() == Some(&item.target) {
            return Ok(());
        }
        self.copy_attributes(item, &item.target)
    }

    fn copy(&self, item: &Item<Stat>, progress: &ProgressBar) -> Result<()> {
        let (node, stat) = (self.node(&item.source)?, &item.facts.attributes);
        self.replace(&item.target, |draft| {
            match stat.kind {
                FileKind::File => self.copy_data(&node, stat.size, draft, progress)?,
                FileKind::Symlink => symlink(OsStr::from_bytes(&self.fs.read_link(&node)?), draft)?,
                FileKind::CharDevice | FileKind::BlockDevice if !self.trusted => {
                    bail!("a device, which --untrusted leaves out")
                }
                kind => {
                    let kind = FileType::from_raw_mode(kind.mode_bits());
                    mknodat(CWD, draft, kind, Mode::RUSR | Mode::WUSR, stat.device)?;
                }
            }
            self.copy_attributes(item, draft)
        })
    }

    fn left_something_out(&self) -> bool {
        self.left_out.get()
    }

    fn link(&self, earlier: &Path, target: &Path) -> Result<()> {
        self.replace(target, |draft| Ok(fs::hard_link(earlier, draft)?))
    }
}

impl OntoHost<'_> {
    fn node(&self, source: &Path) -> nova::Result<Node> {
        image::find(self.fs, source, Follow::No)
    }

    /// Has `make` create a file under a spare name, and renames that to `target`.
    fn replace(&self, target: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let old = fs::symlink_metadata(target);
        let is_image = old.is_ok_and(|old| self.image.contains(&identity(&old)));
        ensure!(!is_image, "that is the image itself");
        let draft = draft_beside(target);
        let outcome = make(&draft).and_then(|()| Ok(fs::rename(&draft, target)?));
        if outcome.is_err() {
            // The first failure is the one to report, and the draft may never have been made.
            let _ = fs::remove_file(&draft);
        }
        outcome
    }

    /// Copies each stretch of data, and leaves the holes between them.
    fn copy_data(&self, node: &Node, size: u64, path: &Path, progress: &ProgressBar) -> Result<()> {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        file.set_len(size)?;
        let mut buffer = vec![0; size.min(CHUNK as u64) as usize];
        let mut offset = 0;
        loop {
            offset = match self.fs.seek_data(node, offset) {
                Err(Error::PastEnd) => return Ok(()),
                start => start?,
            };
            let end = self.fs.seek_hole(node, offset)?;
            while offset < end {
                let wanted = (end - offset).min(buffer.len() as u64) as usize;
                let length = self.fs.read(node, offset, &mut buffer[..wanted])?;
                ensure!(length > 0, Error::PastEnd);
                file.write_all_at(&buffer[..length], offset)?;
                progress.inc(length as u64);
                offset += length as u64;
            }
        }
    }

    fn copy_attributes(&self, item: &Item<Stat>, path: &Path) -> Result<()> {
        let stat = &item.facts.attributes;
        // Only the superuser can give files away. A set-id bit goes with the owner that it meant.
        let owned = self.trusted
            && stat.uid != u32::MAX
            && stat.gid != u32::MAX
            && lchown(path, Some(stat.uid), Some(stat.gid)).is_ok();
        self.copy_xattrs(&item.source, path)?;
        if stat.kind != FileKind::Symlink {
            let mode = if owned {
                stat.mode
            } else {
                stat.mode & !SET_ID_BITS
            };
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        let timespec = |time: Timestamp| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanoseconds.into(),
        };
        let times = Timestamps {
            last_access: timespec(stat.accessed),
            last_modification: timespec(stat.modified),
        };
        Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    fn copy_xattrs(&self, source: &Path, path: &Path) -> Result<()> {
        let node = &self.node(source)?;
        let privileged = self.trusted && rustix::process::geteuid().is_root();
        let names = self.fs.list_xattrs(node, ROOT)?;
        for name in names
            .iter()
            .filter(|name| privileged || name.starts_with(b"user."))
        {
            let value = self.fs.get_xattr(node, name, ROOT)?;
            let outcome = xattr::set(path, OsStr::from_bytes(name), &value);
            // The host may have no attributes, or smaller ones. The file is still worth having.
            if let Err(error) = outcome.with_context(|| {
                format!("{}: left out {}", show::path(source), show::escaped(name))
            }) {
                show::error(&error);
                self.left_out.set(true);
            }
        }
        Ok(())
    }
}
