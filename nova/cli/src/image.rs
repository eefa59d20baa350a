//! Opens an image for one command. Whoever may open the image file may read or change every byte
//! of it, so commands act inside it as the superuser.

use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use anyhow::{Context, Result, anyhow, ensure};
use nova::{
    Credentials, Device, DeviceSet, Error, FileSystem, Follow, HostPlatform, Image, MountOptions,
    Node, Platform,
};

use crate::show;

/// Who the commands are, inside an image.
pub const ROOT: &Credentials = &Credentials::ROOT;

/// How much file data moves at a time.
pub const CHUNK: usize = 2 << 20;

/// Equal for all the names of one file: a device number and an inode number.
pub type Identity = (u64, u64);

pub fn identity(metadata: &fs::Metadata) -> Identity {
    (metadata.dev(), metadata.ino())
}

/// The files that hold an image, one for each NVDIMM.
#[derive(clap::Args)]
pub struct Files {
    /// The image file
    image: PathBuf,
    /// A further NVDIMM of the same file system; repeat it for each
    #[arg(long, value_name = "FILE")]
    device: Vec<PathBuf>,
}

impl fmt::Display for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.paths().map(show::path)).join(" + "))
    }
}

impl Files {
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        std::iter::once(&self.image).chain(&self.device)
    }

    /// The identities of those that exist. A file that is given twice is an error.
    pub fn identities(&self) -> Result<Vec<Identity>> {
        let mut identities = Vec::new();
        for path in self.paths() {
            if let Ok(found) = fs::metadata(path).as_ref().map(identity) {
                ensure!(
                    !identities.contains(&found),
                    "{}: the file is given twice",
                    show::path(path)
                );
                identities.push(found);
            }
        }
        Ok(identities)
    }

    /// Opens and locks every file. Unless they are `writable`, stores go to private copies.
    pub fn open(&self, writable: bool) -> Result<DeviceSet> {
        // A file would otherwise seem to be in use, because of its own lock.
        self.identities()?;
        let open = |path| match writable {
            true => Image::open(path),
            false => Image::open_read_only(path),
        };
        let device = |path| Ok(Device::new(Arc::new(open(path)?)));
        let devices = self.paths().map(device).collect::<Result<_>>()?;
        DeviceSet::open(devices).map_err(|error| match error {
            Error::MissingDevice { .. } => anyhow!("{self}: {error}; give it with --device"),
            _ => anyhow!(error).context(self.to_string()),
        })
    }

    pub fn mount(
        &self,
        devices: &DeviceSet,
        platform: Arc<dyn Platform>,
        options: &MountOptions,
    ) -> Result<FileSystem> {
        FileSystem::mount(devices.media(), platform, options).with_context(|| self.to_string())
    }

    /// Mounts the image without changing its files.
    pub fn read(&self) -> Result<FileSystem> {
        let mut options = MountOptions::default();
        options.read_only = true;
        self.mount(&self.open(false)?, Arc::new(HostPlatform), &options)
    }

    /// Mounts the image, runs `work`, and unmounts it whether or not that succeeded.
    pub fn change<T>(&self, work: impl FnOnce(&mut FileSystem) -> Result<T>) -> Result<T> {
        self.change_on(&self.open(true)?, work)
    }

    /// The same, for files that are open already.
    pub fn change_on<T>(
        &self,
        devices: &DeviceSet,
        work: impl FnOnce(&mut FileSystem) -> Result<T>,
    ) -> Result<T> {
        let mut fs = self.mount(devices, Arc::new(HostPlatform), &MountOptions::default())?;
        let outcome = work(&mut fs);
        let unmounted = fs.unmount().with_context(|| self.to_string());
        outcome.and_then(|value| unmounted.map(|()| value))
    }
}

/// A path inside an image, as the library takes it.
pub fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

/// Looks a path up from the root.
pub fn find(fs: &FileSystem, path: &Path, follow: Follow) -> nova::Result<Node> {
    fs.lookup(fs.root(), bytes(path), follow, ROOT)
}

/// A directory's names in byte order, without `.` and `..`.
pub fn names(fs: &FileSystem, directory: &Node) -> nova::Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    fs.read_dir(directory, 0, |entry| {
        if !matches!(entry.name, b"." | b"..") {
            names.push(entry.name.to_vec());
        }
        ControlFlow::Continue(())
    })?;
    names.sort_unstable();
    Ok(names)
}
