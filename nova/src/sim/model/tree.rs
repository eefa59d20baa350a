//! The model's directory tree: paths, and the operations on names.

use alloc::{collections::BTreeMap, format, string::String, vec, vec::Vec};

use super::file::File;
use crate::limits::MAX_SYMLINKS;
use crate::sim::script::Kind;
use crate::sim::view::View;
use crate::{Error, FileKind, RenameMode, Result, Timestamp};

/// A file's place in the tree's list. None is used twice.
pub(super) type Id = usize;

pub(super) const ROOT: Id = 0;

#[derive(Clone)]
pub(super) struct Tree {
    files: Vec<File>,
}

/// Where a path's last component is, or would be.
struct Place<'a> {
    /// The directories from the root down to the one that holds it.
    ancestors: Vec<Id>,
    dir: Id,
    name: &'a str,
    file: Option<Id>,
}

impl Tree {
    pub fn new(now: Timestamp) -> Self {
        Self {
            files: vec![File::new(Kind::Directory, None, now)],
        }
    }

    pub fn file(&self, id: Id) -> &File {
        &self.files[id]
    }

    pub fn has_page(&self, id: Id, page: u64) -> bool {
        (self.files.get(id)).is_some_and(|file| file.content.is_allocated(page))
    }

    pub fn file_mut(&mut self, id: Id) -> &mut File {
        &mut self.files[id]
    }

    pub fn files_mut(&mut self) -> impl Iterator<Item = &mut File> {
        self.files.iter_mut()
    }

    /// Finds a file, without following a symlink at the end.
    pub fn find(&self, path: &str) -> Result<Id> {
        if path == "/" {
            Ok(ROOT)
        } else {
            self.place(path)?.file.ok_or(Error::NotFound)
        }
    }

    fn place<'a>(&self, path: &'a str) -> Result<Place<'a>> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let ancestors = self.enter(vec![ROOT], parent, &mut 0)?;
        let dir = ancestors[ancestors.len() - 1];
        Ok(Place {
            ancestors,
            dir,
            name,
            file: self.files[dir].names.get(name).copied(),
        })
    }

    /// Walks from the last of `ancestors` to the directory that `path` names.
    fn enter(&self, mut ancestors: Vec<Id>, path: &str, symlinks: &mut u32) -> Result<Vec<Id>> {
        if path.starts_with('/') {
            ancestors.truncate(1);
        }
        for name in path.split('/').filter(|name| !matches!(*name, "" | ".")) {
            if name == ".." {
                ancestors.truncate((ancestors.len() - 1).max(1));
                continue;
            }
            let dir = &self.files[ancestors[ancestors.len() - 1]];
            let id = *dir.names.get(name).ok_or(Error::NotFound)?;
            match self.files[id].attributes.kind {
                FileKind::Directory => ancestors.push(id),
                FileKind::Symlink if *symlinks == MAX_SYMLINKS => return Err(Error::SymlinkLoop),
                FileKind::Symlink => {
                    *symlinks += 1;
                    ancestors = self.enter(ancestors, &self.files[id].target, symlinks)?;
                }
                _ => return Err(Error::NotADirectory),
            }
        }
        Ok(ancestors)
    }

    fn vacancy<'a>(&self, path: &'a str) -> Result<Place<'a>> {
        let place = self.place(path)?;
        if place.file.is_some() {
            Err(Error::Exists)
        } else {
            Ok(place)
        }
    }

    pub fn create(&mut self, path: &str, kind: Kind<'_>, now: Timestamp) -> Result<()> {
        let place = self.vacancy(path)?;
        self.files
            .push(File::new(kind, Some(&self.files[place.dir]), now));
        self.set_name(&place, Some(self.files.len() - 1), now);
        Ok(())
    }

    pub fn create_unnamed(&mut self, dir: &str, now: Timestamp) -> Result<Id> {
        let ancestors = self.enter(vec![ROOT], dir, &mut 0)?;
        let mut file = File::new(
            Kind::File,
            ancestors.last().map(|&dir| &self.files[dir]),
            now,
        );
        (file.attributes.links, file.is_linkable) = (0, true);
        self.files.push(file);
        Ok(self.files.len() - 1)
    }

    pub fn link(&mut self, id: Id, path: &str, now: Timestamp) -> Result<()> {
        let place = self.vacancy(path)?;
        let file = &mut self.files[id];
        if file.is_directory() {
            return Err(Error::NotPermitted);
        }
        if file.attributes.links == 0 && !file.is_linkable {
            return Err(Error::NotFound);
        }
        file.attributes.links += 1;
        file.is_linkable = false;
        self.set_name(&place, Some(id), now);
        Ok(())
    }

    pub fn unlink(&mut self, path: &str, now: Timestamp) -> Result<()> {
        self.remove(path, false, now)
    }

    pub fn remove_dir(&mut self, path: &str, now: Timestamp) -> Result<()> {
        self.remove(path, true, now)
    }

    fn remove(&mut self, path: &str, as_directory: bool, now: Timestamp) -> Result<()> {
        let place = self.place(path)?;
        self.drop_link(place.file.ok_or(Error::NotFound)?, as_directory)?;
        self.set_name(&place, None, now);
        Ok(())
    }

    fn drop_link(&mut self, id: Id, as_directory: bool) -> Result<()> {
        let file = &mut self.files[id];
        match (as_directory, file.is_directory()) {
            (true, false) => return Err(Error::NotADirectory),
            (false, true) => return Err(Error::IsADirectory),
            (true, true) if !file.names.is_empty() => return Err(Error::NotEmpty),
            (true, true) => file.attributes.links = 0,
            (false, false) => file.attributes.links -= 1,
        }
        Ok(())
    }

    pub fn rename(&mut self, from: &str, to: &str, mode: RenameMode, now: Timestamp) -> Result<()> {
        let (from, to) = (self.place(from)?, self.place(to)?);
        let moved = from.file.ok_or(Error::NotFound)?;
        let exchange = mode == RenameMode::Exchange;
        match to.file {
            Some(_) if mode == RenameMode::NoReplace => return Err(Error::Exists),
            None if exchange => return Err(Error::NotFound),
            _ if to.ancestors.contains(&moved) => return Err(Error::Invalid("into itself")),
            Some(other) if from.ancestors.contains(&other) => {
                return Err(if exchange {
                    Error::Invalid("into itself")
                } else {
                    Error::NotEmpty
                });
            }
            Some(other) if other == moved => return Ok(()),
            Some(other) if !exchange => self.drop_link(other, self.files[moved].is_directory())?,
            _ => {}
        }
        self.set_name(&from, to.file.filter(|_| exchange), now);
        self.set_name(&to, Some(moved), now);
        Ok(())
    }

    /// Points a name at a file or at nothing, and keeps times and the directory's links in step.
    fn set_name(&mut self, place: &Place<'_>, file: Option<Id>, now: Timestamp) {
        let subdirectory =
            |id: Option<Id>| u32::from(id.is_some_and(|id| self.files[id].is_directory()));
        let (gained, lost) = (subdirectory(file), subdirectory(place.file));
        for id in file.into_iter().chain(place.file) {
            self.files[id].attributes.changed = now;
        }
        let dir = &mut self.files[place.dir];
        match file {
            Some(id) => dir.names.insert(place.name.into(), id),
            None => dir.names.remove(place.name),
        };
        dir.attributes.links = dir.attributes.links + gained - lost;
        dir.modify(now);
    }

    pub fn list_below(&self, dir: Id, path: &str, paths: &mut Vec<(String, FileKind)>) {
        for (name, &child) in &self.files[dir].names {
            let path = format!("{path}/{name}");
            paths.push((path.clone(), self.files[child].attributes.kind));
            self.list_below(child, &path, paths);
        }
    }

    /// Adds a file and all below it to `view`. `seen` holds the entry of each file's first name.
    pub fn describe(&self, id: Id, path: String, view: &mut View, seen: &mut BTreeMap<Id, usize>) {
        let file = &self.files[id];
        let same_as = seen.get(&id).copied();
        seen.entry(id).or_insert(view.entries.len());
        view.entries.push(file.entry(path.clone(), same_as));
        for (name, &child) in &file.names {
            self.describe(child, format!("{path}/{name}"), view, seen);
        }
    }
}
