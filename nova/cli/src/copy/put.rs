//! `novafs put`: from the host into an image.

use std::cell::Cell;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use nova::{
    Changes, Error, FileKind, FileSystem, Follow, NewFile, Node, OpenFlags, RenameMode, SetTime,
    Timestamp, XattrMode,
};
use rustix::fs::{Dir, Mode, OFlags, SeekFrom, open, seek};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use super::{Direction, Facts, Item, copy_tree, draft_beside, place_in};
use crate::image::{self, CHUNK, Files, Identity, ROOT, bytes, identity};
use crate::show;

/// Copy a file or a tree into an image, with its attributes, links and holes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  novafs put nova.img /usr/share/doc /doc")]
pub struct Put {
    #[command(flatten)]
    image: Files,
    /// What to copy; DIR/. means the contents of DIR, and - standard input
    host_path: PathBuf,
    /// Its new path in the image, or a directory to put it in
    path: PathBuf,
}

impl Put {
    pub fn run(self) -> Result<ExitCode> {
        if let Some(stream) = self.stream()? {
            let name = || show::path(&self.path);
            let put = |fs: &mut FileSystem| self.put_stream(fs, stream).with_context(name);
            return self.image.change(put).map(|()| ExitCode::SUCCESS);
        }
        let source = fs::symlink_metadata(&self.host_path);
        let source = source.with_context(|| show::path(&self.host_path))?;
        self.image.change(|fs| {
            let target = match image::find(fs, &self.path, Follow::Yes) {
                Ok(node) if node.kind() == FileKind::Directory => {
                    place_in(&self.path, &self.host_path)
                }
                _ => self.path.clone(),
            };
            let wants_directory = bytes(&target).ends_with(b"/");
            ensure!(
                source.is_dir() || !wants_directory,
                "{}: no such directory",
                show::path(target)
            );
            let image = self.image.identities()?;
            copy_tree(
                &IntoImage {
                    fs,
                    image,
                    left_out: Cell::default(),
                },
                &self.host_path,
                &target,
            )
        })
    }

    /// The source, if it is a descriptor. Its name is a symlink, which nobody means to copy.
    fn stream(&self) -> Result<Option<Box<dyn Read>>> {
        let path = &self.host_path;
        let is_below = |directory: &str| path.parent() == Some(Path::new(directory));
        Ok(if path == "-" || path == "/dev/stdin" {
            Some(Box::new(io::stdin()))
        } else if is_below("/dev/fd") || is_below("/proc/self/fd") {
            Some(Box::new(
                File::open(path).with_context(|| show::path(path))?,
            ))
        } else {
            None
        })
    }

    fn put_stream(&self, fs: &FileSystem, mut stream: impl Read) -> Result<()> {
        let old = image::find(fs, &self.path, Follow::Yes);
        let is_directory = old.is_ok_and(|old| old.kind() == FileKind::Directory);
        ensure!(
            !is_directory && !bytes(&self.path).ends_with(b"/"),
            "a stream has no name of its own: give the path of a file"
        );
        let into = IntoImage {
            fs,
            image: Vec::new(),
            left_out: Cell::default(),
        };
        let (file, mut chunk) = (into.nameless_file(&self.path)?, Vec::new());
        while stream.by_ref().take(CHUNK as u64).read_to_end(&mut chunk)? > 0 {
            fs.append(&file, &chunk, ROOT)?;
            chunk.clear();
        }
        let mut changes = Changes::default();
        changes.mode = Some(0o644);
        (changes.uid, changes.gid) = (Some(geteuid().as_raw()), Some(getegid().as_raw()));
        fs.set_attributes(&file, &changes, ROOT)?;
        into.name(&file, &self.path)
    }
}

struct IntoImage<'a> {
    fs: &'a FileSystem,
    /// The image's files, which cannot be copied into it.
    image: Vec<Identity>,
    left_out: Cell<bool>,
}

impl Direction for IntoImage<'_> {
    type Attributes = Metadata;

    fn examine(&self, source: &Path) -> Result<Facts<Metadata>> {
        let metadata = fs::symlink_metadata(source)?;
        ensure!(
            !self.image.contains(&identity(&metadata)),
            "this is the image itself"
        );
        Ok(Facts {
            identity: identity(&metadata),
            is_directory: metadata.is_dir(),
            has_other_names: metadata.nlink() > 1,
            stored_bytes: if metadata.is_file() {
                metadata.len().min(metadata.blocks() * 512)
            } else {
                0
            },
            attributes: metadata,
        })
    }

    fn list(&self, source: &Path) -> Result<Vec<OsString>> {
        // A directory may be listed twice, and the copy should get the access time from before.
        let list = |flags| open(source, OFlags::DIRECTORY | flags, Mode::empty());
        let directory = list(OFlags::NOATIME).or_else(|_| list(OFlags::empty()));
        let mut names = Vec::new();
        for entry in Dir::new(directory?)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(OsStr::from_bytes(name).to_owned()),
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    fn make_directory(&self, target: &Path) -> Result<()> {
        // There, a new directory would be a new snapshot.
        let ino = |path: &Path| image::find(self.fs, path, Follow::Yes).map(|node| node.ino());
        let is_snapshot = ino(&target.with_file_name(".")) == ino(Path::new("/.snapshots"));
        ensure!(!is_snapshot, Error::ReadOnly);
        match self.fs.create(
            self.fs.root(),
            bytes(target),
            NewFile::Directory,
            0o700,
            ROOT,
        ) {
            Err(Error::Exists) => {
                let kind = image::find(self.fs, target, Follow::No)?.kind();
                ensure!(kind == FileKind::Directory, Error::NotADirectory);
                Ok(())
            }
            outcome => Ok(outcome.map(drop)?),
        }
    }

    fn finish_directory(&self, item: &Item<Metadata>) -> Result<()> {
        self.copy_attributes(item, &image::find(self.fs, &item.target, Follow::No)?)
    }

    fn copy(&self, item: &Item<Metadata>, progress: &ProgressBar) -> Result<()> {
        if !item.facts.attributes.is_file() {
            return self.replace(&item.target, |draft| self.copy_special(item, draft));
        }
        let file = self.nameless_file(&item.target)?;
        self.copy_data(&File::open(&item.source)?, &file, progress)?;
        self.copy_attributes(item, &file)?;
        self.name(&file, &item.target)
    }

    fn left_something_out(&self) -> bool {
        self.left_out.get()
    }

    fn link(&self, earlier: &Path, target: &Path) -> Result<()> {
        self.name(&image::find(self.fs, earlier, Follow::No)?, target)
    }
}

impl IntoImage<'_> {
    /// A copy has no name until it is whole, so an interrupted one leaves nothing behind.
    fn nameless_file(&self, target: &Path) -> nova::Result<Node> {
        let (fs, directory) = (self.fs, target.with_file_name("."));
        let flags = OpenFlags::TEMPORARY | OpenFlags::WRITE;
        fs.open(fs.root(), bytes(&directory), flags, 0o600, ROOT)
    }

    fn name(&self, file: &Node, target: &Path) -> Result<()> {
        let link = |path: &Path| self.fs.link(file, self.fs.root(), bytes(path), ROOT);
        match link(target) {
            Err(Error::Exists) => self.replace(target, |draft| Ok(link(draft)?)),
            outcome => Ok(outcome?),
        }
    }

    /// Has `make` create a file under a spare name, and renames that to `target`.
    fn replace(&self, target: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let (root, draft) = (self.fs.root(), draft_beside(target));
        let outcome = make(&draft).and_then(|()| {
            Ok(self.fs.rename(
                root,
                bytes(&draft),
                root,
                bytes(target),
                RenameMode::Replace,
                ROOT,
            )?)
        });
        if outcome.is_err() {
            // The first failure is the one to report, and the draft may never have been made.
            let _ = self.fs.unlink(root, bytes(&draft), ROOT);
        }
        outcome
    }

    fn copy_special(&self, item: &Item<Metadata>, path: &Path) -> Result<()> {
        let metadata = &item.facts.attributes;
        let link_target;
        let what = match FileKind::from_mode(metadata.mode()) {
            Some(FileKind::Symlink) => {
                link_target = fs::read_link(&item.source)?;
                NewFile::Symlink(bytes(&link_target))
            }
            kind => NewFile::node(kind, metadata.rdev())?,
        };
        let node = self
            .fs
            .create(self.fs.root(), bytes(path), what, 0o777, ROOT)?;
        self.copy_attributes(item, &node)
    }

    /// Copies each stretch of data, and leaves the holes between them.
    fn copy_data(&self, mut source: &File, file: &Node, progress: &ProgressBar) -> Result<()> {
        let size = source.metadata()?.len();
        let mut chunk = Vec::with_capacity(size.min(CHUNK as u64) as usize);
        let mut offset = 0;
        while offset < size {
            let (start, end) = match seek(source, SeekFrom::Data(offset)) {
                Ok(start) => (start, seek(source, SeekFrom::Hole(start))?),
                Err(Errno::NXIO) => return Ok(self.fs.truncate(file, size, ROOT)?),
                Err(_) => (offset, size),
            };
            offset = source.seek(io::SeekFrom::Start(start))?;
            while offset < end {
                chunk.clear();
                let length = source
                    .take((end - offset).min(CHUNK as u64))
                    .read_to_end(&mut chunk)?;
                ensure!(length > 0, "the file shrank while it was being read");
                self.fs.write(file, offset, &chunk, ROOT)?;
                progress.inc(length as u64);
                offset += length as u64;
            }
        }
        ensure!(
            source.read_at(&mut [0], offset)? == 0,
            "the file holds more than its size says"
        );
        Ok(())
    }

    fn copy_attributes(&self, item: &Item<Metadata>, node: &Node) -> Result<()> {
        let metadata = &item.facts.attributes;
        let time = |seconds, nanoseconds: i64| {
            Some(SetTime::To(Timestamp {
                seconds,
                nanoseconds: nanoseconds as u32,
            }))
        };
        let mut changes = Changes::default();
        changes.uid = Some(metadata.uid());
        changes.gid = Some(metadata.gid());
        changes.mode = (!metadata.is_symlink()).then_some(metadata.mode() & 0o7777);
        changes.accessed = time(metadata.atime(), metadata.atime_nsec());
        changes.modified = time(metadata.mtime(), metadata.mtime_nsec());
        self.fs.set_attributes(node, &changes, ROOT)?;
        self.copy_xattrs(&item.source, node)
    }

    fn copy_xattrs(&self, source: &Path, node: &Node) -> Result<()> {
        let names = match xattr::list(source) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => return Ok(()),
            names => names?,
        };
        for name in names {
            let Some(value) = xattr::get(source, &name)? else {
                continue;
            };
            match self
                .fs
                .set_xattr(node, name.as_bytes(), &value, XattrMode::Any, ROOT)
            {
                Err(error @ Error::Unsupported(_)) => {
                    let place = format!("{}: left out {}", show::path(source), show::path(name));
                    show::error(&anyhow::Error::new(error).context(place));
                    self.left_out.set(true);
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }
}
