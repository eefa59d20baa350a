//! The part of the host's file tree that the guest gets. Each file keeps its path, with every
//! directory and symlink on the way to it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::libc::{S_IFMT, S_IFREG};
use nova_host_files::{DIRECTORY, SYMLINK, Source};

const MAX_SYMLINKS: usize = 40;
/// What an entry counts as at least, so that empty files have a limit too.
const PAGE: u64 = 4096;
/// The guest has its own.
const RESERVED: [&str; 4] = ["/dev", "/proc", "/scheme", "/sys"];

pub struct Tree {
    entries: BTreeMap<Vec<u8>, Source>,
    size: u64,
    room: u64,
    /// The `LD_LIBRARY_PATH` with which its programs will run.
    pub library_path: OsString,
}

impl Tree {
    /// One that refuses to grow past `room` bytes.
    pub fn new(room: u64, library_path: OsString) -> Self {
        let root = Source {
            mode: DIRECTORY | 0o555,
            mtime: 0,
            contents: Vec::new(),
        };
        Self {
            entries: BTreeMap::from([("/".into(), root)]),
            size: 0,
            room,
            library_path,
        }
    }

    /// Adds what an absolute path leads to, and returns its canonical path.
    pub fn add(&mut self, path: &Path) -> Result<PathBuf> {
        self.follow(PathBuf::new(), path, &mut 0)
    }

    fn follow(&mut self, mut at: PathBuf, path: &Path, symlinks: &mut usize) -> Result<PathBuf> {
        for component in path.components() {
            match component {
                Component::ParentDir => _ = at.pop(),
                Component::Normal(name) => {
                    let next = at.join(name);
                    self.insert(&next)?;
                    at = match fs::read_link(&next) {
                        Ok(target) => {
                            *symlinks += 1;
                            ensure!(*symlinks <= MAX_SYMLINKS, "too many levels of symlinks");
                            self.follow(at, &target, symlinks)?
                        }
                        Err(_) => next,
                    };
                }
                Component::RootDir => at = "/".into(),
                Component::CurDir | Component::Prefix(_) => {}
            }
        }
        Ok(at)
    }

    /// Adds a directory with all the files, directories and symlinks below it. Returns the files.
    pub fn add_all(&mut self, directory: &Path) -> Result<Vec<PathBuf>> {
        let (mut files, mut directories) = (Vec::new(), vec![self.add(directory)?]);
        while let Some(directory) = directories.pop() {
            for entry in fs::read_dir(&directory).with_context(|| format!("{directory:?}"))? {
                let entry = entry?;
                let (kind, path) = (entry.file_type()?, entry.path());
                if kind.is_dir() {
                    directories.push(path.clone());
                } else if kind.is_file() {
                    files.push(path.clone());
                } else if !kind.is_symlink() {
                    continue;
                }
                self.insert(&path)?;
            }
        }
        Ok(files)
    }

    fn insert(&mut self, path: &Path) -> Result<()> {
        let key = path.as_os_str().as_bytes();
        if self.entries.contains_key(key) {
            return Ok(());
        }
        let is_reserved = RESERVED.map(Path::new).contains(&path);
        ensure!(!is_reserved, "the guest has a {path:?} of its own");
        let file = (path.symlink_metadata()).with_context(|| format!("{path:?}"))?;
        let size = self.size + file.len().max(1).next_multiple_of(PAGE);
        ensure!(
            size <= self.room,
            "the host's files would take more than {} MiB; they may have a quarter of --memory, \
             and at most 1 GiB",
            self.room >> 20
        );
        // In the guest they belong to user 0, so every user may read what the host's user could.
        let (readable, contents) = match file.file_type() {
            kind if kind.is_dir() => (0o555, Ok(Vec::new())),
            kind if kind.is_file() => (0o444, fs::read(path)),
            kind if kind.is_symlink() => {
                let target = fs::read_link(path).map(PathBuf::into_os_string);
                (0o777, target.map(OsStringExt::into_vec))
            }
            _ => bail!("{path:?} is not a file, a directory or a symlink"),
        };
        let source = Source {
            mode: file.mode() & !0o7000 | readable,
            mtime: file.mtime(),
            contents: contents.with_context(|| format!("{path:?}"))?,
        };
        self.entries.insert(key.into(), source);
        self.size = size;
        Ok(())
    }

    /// Adds symlinks to `target` that the host does not have, and their directory if need be.
    pub fn add_links(&mut self, directory: &Path, names: &[PathBuf], target: &Path) {
        let mut add = |path: &Path, mode, contents: &[u8]| {
            let source = Source {
                mode,
                mtime: 0,
                contents: contents.into(),
            };
            let key = path.as_os_str().as_bytes().into();
            self.entries.entry(key).or_insert(source);
        };
        add(directory, DIRECTORY | 0o555, b"");
        for name in names {
            add(
                &directory.join(name),
                SYMLINK | 0o777,
                target.as_os_str().as_bytes(),
            );
        }
    }

    /// Whether there is an entry with this path, whose directory is canonical.
    pub fn has(&self, path: &Path) -> bool {
        self.entries.contains_key(path.as_os_str().as_bytes())
    }

    /// The canonical paths of the regular files with this name.
    pub fn files_named(&self, name: &str) -> impl Iterator<Item = &Path> {
        let files = (self.entries.iter()).filter(|(_, source)| source.mode & S_IFMT == S_IFREG);
        let paths = files.map(|(path, _)| Path::new(OsStr::from_bytes(path)));
        paths.filter(move |path| path.ends_with(name))
    }

    /// The bytes of a file that has been added, by its canonical path.
    pub fn contents(&self, file: &Path) -> &[u8] {
        &self.entries[file.as_os_str().as_bytes()].contents
    }

    pub fn write(&self) -> Vec<u8> {
        nova_host_files::write(&self.entries)
    }
}
