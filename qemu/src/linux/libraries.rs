//! Finds a binary's libraries where its loader will look for them in the guest. Call [`add`].

use std::collections::{HashSet, VecDeque};
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail};

use super::tree::Tree;
use crate::binary::{self, Binary};

const GLIBC: &str = "libc.so.6";
/// Glibc loads this by itself, to cancel a thread or to trace a stack.
const UNWINDER: &str = "libgcc_s.so.1";
/// It has the path of each library that glibc's loader knows, as a C string.
const GLIBC_INDEX: &str = "/etc/ld.so.cache";
/// It has the directories that musl's loader searches.
const MUSL_INDEX: &str = "/etc/ld-musl-x86_64.path";
const DEFAULT_DIRECTORIES: &str = "/lib/x86_64-linux-gnu:/usr/lib/x86_64-linux-gnu:/lib64:/usr/lib64:/lib:/usr/local/lib:/usr/lib";

/// Adds the loader and all the libraries of `binary`, whose canonical path is `file`.
pub fn add(tree: &mut Tree, file: &Path, binary: Binary) -> Result<()> {
    let mut is_musl = false;
    if let Some(loader) = &binary.loader {
        let added = tree.add(&Path::new("/").join(loader));
        added.with_context(|| format!("its loader {loader:?} is missing"))?;
        is_musl = loader.to_string_lossy().contains("ld-musl");
    }
    if binary.needed.is_empty() {
        return Ok(());
    }
    let system = System::read(tree, is_musl)?;

    let mut seen = HashSet::new();
    let mut queue = VecDeque::from([(file.to_owned(), binary, Vec::new())]);
    while let Some((file, binary, inherited)) = queue.pop_front() {
        let rpath = [directories(&binary.rpath, &file), inherited].concat();
        let search = [
            rpath.clone(),
            directories(&tree.library_path, &file),
            directories(&binary.runpath, &file),
        ];
        for name in binary.needed {
            // Musl's loader is its C library.
            if (is_musl && name.as_bytes().starts_with(b"libc.")) || !seen.insert(name.clone()) {
                continue;
            }
            let found = system.find(&name, &search.concat());
            if found.is_empty() {
                bail!("{file:?} needs the library {name:?}, which the host does not have");
            }
            let unwinder = (name == GLIBC).then(|| system.find(UNWINDER.as_ref(), &[]));
            for path in found.into_iter().chain(unwinder.into_iter().flatten()) {
                let library = tree.add(&path)?;
                let binary = Binary::parse(tree.contents(&library));
                let binary = binary.with_context(|| format!("{path:?}"))?;
                queue.push_back((path, binary, rpath.clone()));
            }
        }
    }
    Ok(())
}

/// The absolute directories in a search path, in which `$ORIGIN` is the one that holds `file`.
fn directories(list: &OsStr, file: &Path) -> Vec<PathBuf> {
    let expand = |directory: PathBuf| {
        let rest = (directory.strip_prefix("$ORIGIN")).or(directory.strip_prefix("${ORIGIN}"));
        rest.map_or(directory.clone(), |rest| file.with_file_name("").join(rest))
    };
    let directories = env::split_paths(list).map(expand);
    directories.filter(|path| path.is_absolute()).collect()
}

/// Where the host keeps its libraries.
struct System {
    indexed: Vec<PathBuf>,
    directories: Vec<PathBuf>,
}

impl System {
    /// The loader's index goes to the guest too, so that it chooses as it would on the host.
    fn read(tree: &mut Tree, is_musl: bool) -> Result<Self> {
        let path = Path::new(if is_musl { MUSL_INDEX } else { GLIBC_INDEX });
        let index = fs::read(path).unwrap_or_default();
        if !index.is_empty() {
            tree.add(path)?;
        }
        let paths = (index.split(|byte| b"\0\n:".contains(byte)))
            .filter(|text| text.starts_with(b"/"))
            .map(|text| PathBuf::from(OsStr::from_bytes(text)));
        let (mut directories, indexed) = match is_musl {
            true => (paths.collect(), Vec::new()),
            false => (Vec::new(), paths.collect()),
        };
        directories.extend(env::split_paths(DEFAULT_DIRECTORIES));
        Ok(Self {
            indexed,
            directories,
        })
    }

    /// The index may have several, for different CPUs, and the guest's CPU is not the host's.
    fn find(&self, name: &OsStr, first: &[PathBuf]) -> Vec<PathBuf> {
        let search = |directories: &[PathBuf]| {
            let mut paths = directories.iter().map(|directory| directory.join(name));
            Vec::from_iter(paths.find(|path| is_for_guest(path)))
        };
        let indexed = (self.indexed.iter())
            .filter(|path| path.file_name() == Some(name) && is_for_guest(path))
            .cloned();
        let places = [search(first), indexed.collect(), search(&self.directories)];
        (places.into_iter().find(|found| !found.is_empty())).unwrap_or_default()
    }
}

/// A loader passes over a library of the right name that is for another architecture.
fn is_for_guest(path: &Path) -> bool {
    let mut header = [0; binary::HEADER];
    path.is_file()
        && (File::open(path).and_then(|mut file| file.read_exact(&mut header))).is_ok()
        && binary::check_architecture(&header).is_ok()
}
