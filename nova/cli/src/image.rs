//! Opens an image for one command. Whoever may open the image file may read or change every byte
//! of it, so commands act inside it as the superuser.

use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use nova::{Credentials, FileSystem, Follow, HostPlatform, Image, MountOptions, Node};

use crate::show;

/// Who the commands are, inside an image.
pub const ROOT: &Credentials = &Credentials::ROOT;

/// How much file data moves at a time.
pub const CHUNK: usize = 2 << 20;

/// Mounts an image without changing its file: any recovery or repair happens in a private copy.
pub fn read(path: &Path) -> Result<FileSystem> {
    let mut options = MountOptions::default();
    options.read_only = true;
    mount(Image::open_read_only(path)?, path, &options)
}

/// Mounts an image, runs `work`, and unmounts it whether or not that succeeded.
pub fn change<T>(path: &Path, work: impl FnOnce(&mut FileSystem) -> Result<T>) -> Result<T> {
    let mut fs = mount(Image::open(path)?, path, &MountOptions::default())?;
    let outcome = work(&mut fs);
    let unmounted = fs.unmount().with_context(|| show::path(path));
    outcome.and_then(|value| unmounted.map(|()| value))
}

fn mount(image: Image, path: &Path, options: &MountOptions) -> Result<FileSystem> {
    FileSystem::mount(Arc::new(image), Arc::new(HostPlatform), options)
        .with_context(|| show::path(path))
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
