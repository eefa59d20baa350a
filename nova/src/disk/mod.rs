//! The library in the manner of `std::fs`: a [`Disk`] takes paths, and opens each [`File`].

mod file;

use core::ops::ControlFlow;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::vec::Vec;

pub use file::File;

use crate::{
    Credentials, FileSystem, Follow, FormatOptions, HostPlatform, Image, MountOptions, NewFile,
    OpenFlags, RenameMode, Stat,
};

/// A mounted image, with calls like those of `std::fs`. Paths start at the image's root, and calls
/// act as the owner of that directory.
///
/// Dropping it unmounts it, but only [`unmount`](Self::unmount) can report a failure. If the host
/// loses power first, an image in an ordinary file may be damaged.
///
/// ```
/// use std::io::{Write, read_to_string};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("nova.img");
/// let disk = nova::Disk::create(path, 64 << 20)?;
/// disk.create_file("notes")?.write_all(b"first draft")?;
/// disk.create_dir(".snapshots/monday")?;
/// disk.remove_file("notes")?;
/// assert_eq!(read_to_string(disk.open_file(".snapshots/monday/notes")?)?, "first draft");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct Disk {
    fs: FileSystem,
    who: Credentials<'static>,
}

impl Disk {
    /// Makes and mounts a sparse, fully protected image of `size` bytes. It fails if `path` exists.
    pub fn create(path: impl AsRef<Path>, size: u64) -> io::Result<Self> {
        let image = Arc::new(Image::create(&path, size, true)?);
        let format = || {
            let owner = image.file().metadata()?;
            let options = FormatOptions {
                root_uid: owner.uid(),
                root_gid: owner.gid(),
                ..FormatOptions::default()
            };
            crate::format(image.clone(), Arc::new(HostPlatform), &options)?;
            Self::mount(image.clone(), false)
        };
        // The first error is the one to report.
        format().inspect_err(|_| _ = std::fs::remove_file(&path))
    }

    /// Mounts an image. No other process can open it meanwhile.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::mount(Arc::new(Image::open(path)?), false)
    }

    /// Mounts an image whose file must not change. Other processes can do the same meanwhile.
    pub fn open_read_only(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::mount(Arc::new(Image::open_read_only(path)?), true)
    }

    /// Takes over a file system that was mounted some other way, such as on several devices.
    pub fn new(fs: FileSystem) -> io::Result<Self> {
        let Stat { uid, gid, .. } = fs.stat(fs.root())?;
        let who = Credentials::new(uid, gid, &[]);
        Ok(Self { fs, who })
    }

    fn mount(image: Arc<Image>, read_only: bool) -> io::Result<Self> {
        let options = MountOptions {
            read_only,
            ..MountOptions::default()
        };
        Self::new(FileSystem::mount(image, Arc::new(HostPlatform), &options)?)
    }

    /// Unmounts the image, and waits until its file has reached the host's disk.
    pub fn unmount(self) -> io::Result<()> {
        Ok(self.fs.volume.close()?)
    }

    /// The file system, for the operations that are not here.
    pub fn file_system(&self) -> &FileSystem {
        &self.fs
    }

    /// The same, for a [`rollback`](FileSystem::rollback).
    pub fn file_system_mut(&mut self) -> &mut FileSystem {
        &mut self.fs
    }

    /// Opens a file for reading.
    pub fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File<'_>> {
        self.open_file_with(path, OpenFlags::READ)
    }

    /// Makes or empties a file, and opens it for reading and writing.
    pub fn create_file(&self, path: impl AsRef<Path>) -> io::Result<File<'_>> {
        let afresh = OpenFlags::CREATE | OpenFlags::TRUNCATE;
        self.open_file_with(path, OpenFlags::READ | OpenFlags::WRITE | afresh)
    }

    /// Opens a file as `flags` say. If one is made, its mode is `644`.
    pub fn open_file_with(&self, path: impl AsRef<Path>, flags: OpenFlags) -> io::Result<File<'_>> {
        let Self { fs, who } = self;
        let node = fs.open(fs.root(), bytes(&path), flags, 0o644, who)?;
        Ok(File::new(self, node, flags))
    }

    /// The attributes of the file that a path leads to.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Stat> {
        let Self { fs, who } = self;
        Ok(fs.stat(&fs.lookup(fs.root(), bytes(&path), Follow::Yes, who)?)?)
    }

    /// The names in a directory, without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let (Self { fs, who }, flags) = (self, OpenFlags::READ | OpenFlags::DIRECTORY);
        let mut names = Vec::new();
        let directory = fs.open(fs.root(), bytes(&path), flags, 0, who)?;
        fs.read_dir(&directory, 0, |entry| {
            if !matches!(entry.name, b"." | b"..") {
                names.push(OsStr::from_bytes(entry.name).into());
            }
            ControlFlow::Continue(())
        })?;
        Ok(names)
    }

    /// Makes a directory with mode `755`. In `.snapshots`, it takes a snapshot.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let Self { fs, who } = self;
        fs.create(fs.root(), bytes(&path), NewFile::Directory, 0o755, who)?;
        Ok(())
    }

    /// Removes an empty directory. In `.snapshots`, it deletes a snapshot.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let Self { fs, who } = self;
        Ok(fs.remove_dir(fs.root(), bytes(&path), who)?)
    }

    /// Removes a name of a file that is not a directory.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let Self { fs, who } = self;
        Ok(fs.unlink(fs.root(), bytes(&path), who)?)
    }

    /// Moves a file to another name, in place of what is there.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let (Self { fs, who }, from, to) = (self, bytes(&from), bytes(&to));
        Ok(fs.rename(fs.root(), from, fs.root(), to, RenameMode::Replace, who)?)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // A panic may have left DRAM half changed, and then recovery is the safer way.
        if !std::thread::panicking() {
            let _ = self.fs.volume.close();
        }
    }
}

fn bytes(path: &impl AsRef<Path>) -> &[u8] {
    path.as_ref().as_os_str().as_bytes()
}
