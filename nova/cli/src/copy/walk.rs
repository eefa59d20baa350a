//! Walks a tree depth first. It keeps the names of only the directories that it is in.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::vec;

use anyhow::{Error, Result, ensure};

use super::{Direction, Item};
use crate::image::Identity;

pub enum Step<A> {
    /// A file, and the names in it. They are skipped unless the caller [enters](Walk::enter) it.
    Found(Item<A>, Vec<OsString>),
    Unreadable(PathBuf, Error),
    /// A directory whose names have all been found.
    Left(Item<A>),
}

pub struct Walk<'a, D: Direction> {
    direction: &'a D,
    root: Option<Item<D::Attributes>>,
    /// The directories that it is in, each with the names still to come.
    entered: Vec<(Item<D::Attributes>, vec::IntoIter<OsString>)>,
    /// A damaged image can give a directory many names, and so make a small tree endless.
    directories: HashSet<Identity>,
}

impl<'a, D: Direction> Walk<'a, D> {
    pub fn new(direction: &'a D, source: &Path, target: &Path) -> Result<Self> {
        let root = Item {
            source: source.to_owned(),
            target: target.to_owned(),
            facts: direction.examine(source)?,
        };
        Ok(Self {
            direction,
            root: Some(root),
            entered: Vec::new(),
            directories: HashSet::new(),
        })
    }

    pub fn next(&mut self) -> Option<Step<D::Attributes>> {
        if let Some(root) = self.root.take() {
            return Some(self.list(root));
        }
        let (directory, names) = self.entered.last_mut()?;
        let Some(name) = names.next() else {
            return self.leave().map(Step::Left);
        };
        let (source, target) = (directory.source.join(&name), directory.target.join(&name));
        Some(match self.direction.examine(&source) {
            Ok(facts) => self.list(Item {
                source,
                target,
                facts,
            }),
            Err(error) => Step::Unreadable(source, error),
        })
    }

    pub fn enter(&mut self, directory: Item<D::Attributes>, names: Vec<OsString>) {
        self.entered.push((directory, names.into_iter()));
    }

    pub fn leave(&mut self) -> Option<Item<D::Attributes>> {
        self.entered.pop().map(|(directory, _)| directory)
    }

    fn list(&mut self, item: Item<D::Attributes>) -> Step<D::Attributes> {
        match self.names_in(&item) {
            Ok(names) => Step::Found(item, names),
            Err(error) => Step::Unreadable(item.source, error),
        }
    }

    fn names_in(&mut self, item: &Item<D::Attributes>) -> Result<Vec<OsString>> {
        if !item.facts.is_directory {
            return Ok(Vec::new());
        }
        ensure!(
            self.directories.insert(item.facts.identity),
            "this directory appears twice in the tree"
        );
        let names = self.direction.list(&item.source)?;
        let stays_inside = |name: &OsString| Path::new(name).file_name() == Some(name);
        ensure!(
            names.iter().all(stays_inside),
            "this directory holds an impossible name"
        );
        Ok(names)
    }
}
