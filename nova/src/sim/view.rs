//! Everything that a user can see of a file system, in a form that can be compared. The model
//! gives one [`View`], and [`View::of`] reads another from the library.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::{format, string::String, vec, vec::Vec};
use core::{fmt, ops::ControlFlow};

use super::failure::{Checked, Context, ensure};
use super::model::Content;
use crate::limits::PAGE_SIZE;
use crate::{Credentials, Error, FileKind, FileSystem, Follow, Node, Stat, Timestamp};

/// Files up to this size are read whole, and larger ones by their runs of data.
const READ_CHUNK: u64 = 64 << 10;

/// Files in depth-first order, sorted by name.
#[derive(Default)]
pub(super) struct View {
    pub entries: Vec<Entry>,
}

pub(super) struct Entry {
    /// Empty for the root, and otherwise absolute.
    pub path: String,
    /// The earlier entry that is the same file.
    pub same_as: Option<usize>,
    pub attributes: Attributes,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    pub content: Content,
    /// Older contents, of which a crash may bring back any bytes.
    pub unsettled: Vec<Content>,
    /// The pages that could not be read.
    pub lost_pages: Vec<u64>,
}

/// The part of a [`Stat`] that a model can predict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Attributes {
    pub kind: FileKind,
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u64,
    pub size: u64,
    pub pages: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Timestamp,
}

impl From<Stat> for Attributes {
    fn from(stat: Stat) -> Self {
        let Stat {
            kind,
            mode,
            links,
            uid,
            gid,
            device,
            size,
            pages,
            ..
        } = stat;
        let Stat {
            accessed,
            modified,
            changed,
            created,
            ..
        } = stat;
        Self {
            kind,
            mode,
            links,
            uid,
            gid,
            device,
            size,
            pages,
            accessed,
            modified,
            changed,
            created,
        }
    }
}

/// Which bytes a comparison accepts, besides the expected ones.
#[derive(Clone, Copy)]
pub(super) enum Leeway<'a> {
    None,
    /// Those from before a mapped store that was never made durable.
    Crash,
    /// Those, and the bytes on the other side of a write that is not atomic.
    Torn(&'a View),
}

/// The first thing that is not as expected.
pub(super) enum Difference<'a> {
    Names {
        found: &'a View,
        expected: &'a View,
    },
    Attributes {
        found: &'a Entry,
        expected: &'a Entry,
    },
    Other {
        path: &'a str,
        what: &'static str,
    },
    Byte {
        path: &'a str,
        offset: u64,
    },
}

impl View {
    /// Reads the live tree and every snapshot, leaving access times alone.
    pub fn of(fs: &FileSystem) -> Checked<Self> {
        Self::of_readable(fs)?.whole()
    }

    /// Fails if any data was lost.
    pub fn whole(self) -> Checked<Self> {
        for Entry {
            path, lost_pages, ..
        } in &self.entries
        {
            ensure!(
                lost_pages.is_empty(),
                "`{path}` has lost the pages {lost_pages:?}"
            );
        }
        Ok(self)
    }

    /// The same as [`of`](Self::of), noting lost pages instead of failing.
    pub fn of_readable(fs: &FileSystem) -> Checked<Self> {
        let mut view = Self::default();
        view.walk(
            fs,
            fs.root(),
            fs.root().ino(),
            String::new(),
            &mut BTreeMap::new(),
        )?;
        for snapshot in fs.snapshots() {
            let path = format!("/.snapshots/{}", String::from_utf8_lossy(&snapshot.name));
            let parent = find(fs, fs.root(), "/.snapshots")?.ino();
            view.walk(
                fs,
                &find(fs, fs.root(), &path)?,
                parent,
                path,
                &mut BTreeMap::new(),
            )?;
        }
        Ok(view)
    }

    fn walk(
        &mut self,
        fs: &FileSystem,
        node: &Node,
        parent: u64,
        path: String,
        seen: &mut BTreeMap<u64, usize>,
    ) -> Checked {
        let same_as = seen.get(&node.ino()).copied();
        seen.entry(node.ino()).or_insert(self.entries.len());
        let entry = Entry::of(fs, node, &path, same_as).context(format_args!("reading {path}"))?;
        self.entries.push(entry);
        if node.kind() != FileKind::Directory {
            return Ok(());
        }
        ensure!(same_as.is_none(), "the directory {path} has two names");
        for (name, ino, kind) in list(fs, node, parent).context(format_args!("listing {path}/"))? {
            let path = format!("{path}/{name}");
            let child = find(fs, node, &name).context(format_args!("looking up {path}"))?;
            ensure!(
                (child.ino(), child.kind()) == (ino, kind),
                "{path} is listed as another file"
            );
            self.walk(fs, &child, node.ino(), path, seen)?;
        }
        Ok(())
    }

    pub fn difference<'a>(
        &'a self,
        expected: &'a Self,
        leeway: Leeway<'_>,
    ) -> Option<Difference<'a>> {
        if !self.paths().eq(expected.paths()) {
            return Some(Difference::Names {
                found: self,
                expected,
            });
        }
        let mut pairs = self.entries.iter().zip(&expected.entries).enumerate();
        pairs.find_map(|(index, (found, expected))| {
            let mut versions = vec![&expected.content];
            if !matches!(leeway, Leeway::None) {
                versions.extend(&expected.unsettled);
            }
            if let Leeway::Torn(other) = leeway {
                let other = &other.entries[index];
                versions.extend(other.unsettled.iter().chain([&other.content]));
            }
            found.difference(expected, &versions)
        })
    }

    pub fn expect(&self, expected: &Self, leeway: Leeway<'_>) -> Checked {
        self.difference(expected, leeway)
            .map_or(Ok(()), |found| Err(super::Failure::new(found)))
    }

    /// Where `fs` keeps the pages of these files.
    pub fn data_frames(&self, fs: &FileSystem) -> Checked<BTreeSet<u64>> {
        let mut frames = BTreeSet::new();
        for entry in self
            .entries
            .iter()
            .filter(|entry| entry.attributes.kind == FileKind::File)
        {
            let node = find(fs, fs.root(), &entry.path)?;
            for page in entry.content.indexes() {
                frames.extend(fs.locate(&node, page)?);
            }
        }
        Ok(frames)
    }

    fn paths(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|entry| entry.path.as_str())
    }
}

pub(super) fn find(fs: &FileSystem, at: &Node, path: &str) -> crate::Result<Node> {
    fs.lookup(at, path.as_bytes(), Follow::No, &Credentials::ROOT)
}

/// A directory's names in order, after checking its `.` and `..`.
fn list(fs: &FileSystem, dir: &Node, parent: u64) -> Checked<Vec<(String, u64, FileKind)>> {
    let mut names = Vec::new();
    fs.read_dir_noatime(dir, 0, |entry| {
        names.push((
            String::from_utf8_lossy(entry.name).into_owned(),
            entry.ino,
            entry.kind,
        ));
        ControlFlow::Continue(())
    })?;
    let dots = names
        .iter()
        .take(2)
        .map(|(name, ino, _)| (name.as_str(), *ino));
    ensure!(
        dots.eq([(".", dir.ino()), ("..", parent)]),
        "wrong . or .. in {names:?}"
    );
    names.drain(..2);
    names.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    Ok(names)
}

impl Entry {
    pub fn of(fs: &FileSystem, node: &Node, path: &str, same_as: Option<usize>) -> Checked<Self> {
        let attributes = Attributes::from(fs.stat(node)?);
        let mut xattrs = BTreeMap::new();
        for name in fs.list_xattrs(node, &Credentials::ROOT)? {
            let value = fs.get_xattr(node, &name, &Credentials::ROOT)?;
            ensure!(
                xattrs.insert(name, value).is_none(),
                "an attribute is listed twice"
            );
        }
        let (mut content, unsettled, mut lost_pages) = <(Content, _, _)>::default();
        match attributes.kind {
            FileKind::File => lost_pages = read_data(fs, node, attributes.size, &mut content)?,
            FileKind::Symlink => content.write(0, &fs.read_link(node)?),
            _ => {}
        }
        Ok(Self {
            path: path.into(),
            same_as,
            attributes,
            xattrs,
            content,
            unsettled,
            lost_pages,
        })
    }

    fn difference<'a>(
        &'a self,
        expected: &'a Self,
        versions: &[&Content],
    ) -> Option<Difference<'a>> {
        let path = &self.path;
        if self.attributes != expected.attributes {
            Some(Difference::Attributes {
                found: self,
                expected,
            })
        } else if self.same_as != expected.same_as {
            Some(Difference::Other {
                path,
                what: "hard links",
            })
        } else if self.xattrs != expected.xattrs {
            Some(Difference::Other {
                path,
                what: "extended attributes",
            })
        } else {
            self.content
                .stray_byte(versions, &self.lost_pages)
                .map(|offset| Difference::Byte { path, offset })
        }
    }
}

/// Reads a file into `content`, and returns the pages that are lost.
fn read_data(fs: &FileSystem, node: &Node, size: u64, content: &mut Content) -> Checked<Vec<u64>> {
    let mut buffer = vec![0; size.min(READ_CHUNK) as usize];
    let (mut offset, mut lost_pages) = (0, Vec::new());
    while offset < size {
        if size > READ_CHUNK {
            offset = match fs.seek_data(node, offset) {
                Err(Error::PastEnd) => break,
                data => data? / PAGE_SIZE * PAGE_SIZE,
            };
        }
        match fs.read_noatime(node, offset, &mut buffer) {
            Err(Error::DataLost { .. }) => {
                lost_pages.push(offset / PAGE_SIZE);
                offset += PAGE_SIZE;
            }
            count => {
                let count = count?;
                ensure!(count > 0, "the data ends at {offset}, before the file does");
                content.write(offset, &buffer[..count]);
                offset += count as u64;
            }
        }
    }
    Ok(lost_pages)
}

impl fmt::Display for Difference<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Names { found, expected } => {
                let only = |one: &'_ View, other: &View| -> Vec<String> {
                    one.paths()
                        .filter(|path| other.paths().all(|p| p != *path))
                        .map(String::from)
                        .collect()
                };
                let (extra, missing) = (only(found, expected), only(expected, found));
                write!(
                    f,
                    "the names differ: {extra:?} are extra and {missing:?} are missing"
                )
            }
            Self::Attributes { found, expected } => write!(
                f,
                "`{}` has\n    {:?}, not\n    {:?}",
                found.path, found.attributes, expected.attributes
            ),
            Self::Other { path, what } => write!(f, "`{path}` has the wrong {what}"),
            Self::Byte { path, offset } => write!(f, "`{path}` has a wrong byte at {offset}"),
        }
    }
}
