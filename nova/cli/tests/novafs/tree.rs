//! Compares two trees on the host in everything that a copy should keep.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Debug, PartialEq)]
struct Description {
    mode: u32,
    /// Only root can restore it.
    owner: Option<(u32, u32)>,
    device: u64,
    modified: (i64, i64),
    contents_hash: Option<u64>,
    link_target: Option<PathBuf>,
    /// The first name of the same file.
    first_name: PathBuf,
    xattrs: BTreeMap<OsString, Option<Vec<u8>>>,
}

fn describe(root: &Path) -> BTreeMap<PathBuf, Description> {
    let (mut tree, mut first_names) = (BTreeMap::new(), HashMap::new());
    let mut pending = vec![PathBuf::new()];
    while let Some(name) = pending.pop() {
        let path = root.join(&name);
        let metadata = fs::symlink_metadata(&path).unwrap();
        if metadata.is_dir() {
            let children = fs::read_dir(&path).unwrap();
            pending.extend(children.map(|child| name.join(child.unwrap().file_name())));
            pending.sort();
        }
        let xattrs = xattr::list(&path).unwrap();
        let description = Description {
            mode: metadata.mode(),
            owner: rustix::process::geteuid()
                .is_root()
                .then(|| (metadata.uid(), metadata.gid())),
            device: metadata.rdev(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            contents_hash: metadata.is_file().then(|| {
                let mut hasher = DefaultHasher::new();
                fs::read(&path).unwrap().hash(&mut hasher);
                hasher.finish()
            }),
            link_target: fs::read_link(&path).ok(),
            first_name: first_names
                .entry(metadata.ino())
                .or_insert(name.clone())
                .clone(),
            xattrs: xattrs
                .map(|key| (key.clone(), xattr::get(&path, key).unwrap()))
                .collect(),
        };
        tree.insert(name, description);
    }
    tree
}

/// Returns the number of names compared.
#[track_caller]
pub fn assert_same(original: &Path, copy: &Path) -> usize {
    let (original, copy) = (describe(original), describe(copy));
    for (name, description) in &original {
        assert_eq!(Some(description), copy.get(name), "{name:?}");
    }
    assert_eq!(original.len(), copy.len());
    original.len()
}
