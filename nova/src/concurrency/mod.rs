//! Tests that need to see inside the locks: every atomic in the library is a [`probe`] here.

mod interleavings;
pub(crate) mod probe;
mod sharing;

use alloc::sync::Arc;
use alloc::vec::Vec;

use crate::sim::{Mode, SimMapper, SimMedia};
use crate::{Credentials, FileSystem, Follow, NewFile, Node, Platform, Result};

const ROOT: &Credentials = &Credentials::ROOT;
const PAGE: usize = crate::format::PAGE;

/// A mounted file system, with shorthand for the superuser's calls by path.
struct Mounted {
    fs: FileSystem,
    media: Arc<SimMedia>,
    mapper: Arc<SimMapper>,
}

impl Mounted {
    fn fresh(mode: Mode, platform: Arc<dyn Platform>) -> Self {
        let media = SimMedia::new(mode.size);
        crate::format(media.clone(), platform.clone(), &mode.format_options()).unwrap();
        let (mapper, mut options) = (SimMapper::new(media.clone()), mode.mount_options());
        options.mapper = Some(mapper.clone());
        let fs = FileSystem::mount(media.clone(), platform, &options).unwrap();
        Self { fs, media, mapper }
    }

    fn make(&self, path: &str, what: NewFile) -> Result<Node> {
        self.fs
            .create(self.fs.root(), path.as_bytes(), what, 0o755, ROOT)
    }

    fn put(&self, path: &str, bytes: &[u8]) -> Node {
        let node = self.make(path, NewFile::File).unwrap();
        self.fs.write(&node, 0, bytes, ROOT).unwrap();
        node
    }

    fn find(&self, path: &str) -> Result<Node> {
        self.fs
            .lookup(self.fs.root(), path.as_bytes(), Follow::No, ROOT)
    }

    fn get(&self, path: &str) -> Result<Vec<u8>> {
        let mut bytes = alloc::vec![0; 4 * PAGE];
        let length = self.fs.read(&self.find(path)?, 0, &mut bytes)?;
        bytes.truncate(length);
        Ok(bytes)
    }

    fn unlink(&self, path: &str) -> Result<()> {
        self.fs.unlink(self.fs.root(), path.as_bytes(), ROOT)
    }
}
