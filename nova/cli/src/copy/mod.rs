//! `novafs put` and `novafs get`, which copy trees as `cp -a` does. [`copy_tree`] is the walk that
//! they share; each supplies a [`Direction`] that knows its source and its target.

mod get;
mod put;

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use nova::limits::PAGE_SIZE;

pub use get::Get;
pub use put::Put;

use crate::image::Identity;
use crate::show;

/// A file to copy.
struct Item<A> {
    source: PathBuf,
    target: PathBuf,
    facts: Facts<A>,
}

/// What the walk learns about a source.
struct Facts<A> {
    identity: Identity,
    is_directory: bool,
    has_other_names: bool,
    /// About how many bytes there are to copy.
    stored_bytes: u64,
    attributes: A,
}

/// One way of copying. No method follows a symlink at the end of a path.
trait Direction {
    type Attributes;

    fn examine(&self, source: &Path) -> Result<Facts<Self::Attributes>>;
    fn list(&self, source: &Path) -> Result<Vec<OsString>>;
    /// Makes a directory, or accepts the one that is there.
    fn make_directory(&self, target: &Path) -> Result<()>;
    /// Sets a directory's attributes, once nothing more will be put in it.
    fn finish_directory(&self, item: &Item<Self::Attributes>) -> Result<()>;
    /// Copies anything but a directory. What was at the target stays until the copy is whole.
    fn copy(&self, item: &Item<Self::Attributes>, progress: &ProgressBar) -> Result<()>;
    /// Gives an earlier copy another name.
    fn link(&self, earlier: &Path, target: &Path) -> Result<()>;
    /// Whether some file was copied without one of its extended attributes.
    fn left_something_out(&self) -> bool;
}

/// Where `source` goes when the destination is a directory: under its own name, or, if it has
/// none (`/`, `docs/.`), merged into the directory itself.
fn place_in(directory: &Path, source: &Path) -> PathBuf {
    match source.file_name() {
        Some(name) if !source.as_os_str().as_bytes().ends_with(b"/.") => directory.join(name),
        _ => directory.to_owned(),
    }
}

/// A name beside `target` for a copy that is not yet whole.
fn draft_beside(target: &Path) -> PathBuf {
    target.with_file_name(format!(".novafs-{:016x}", fastrand::u64(..)))
}

/// Copies a tree. A file that fails is reported and the rest go on, unless space has run out.
fn copy_tree<D: Direction>(direction: &D, source: &Path, target: &Path) -> Result<ExitCode> {
    let facts = direction
        .examine(source)
        .with_context(|| show::path(source))?;
    let root = Item {
        source: source.to_owned(),
        target: target.to_owned(),
        facts,
    };
    let progress = show::progress("copying", 0);
    let mut copier = Copier {
        direction,
        progress,
        copies: HashMap::new(),
        failed: false,
    };
    let items = copier.survey(root)?;
    copier.copy_all(&items)?;
    Ok(if copier.failed || direction.left_something_out() {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}

struct Copier<'a, D> {
    direction: &'a D,
    progress: ProgressBar,
    /// The first copy of each file that has several names.
    copies: HashMap<Identity, PathBuf>,
    failed: bool,
}

impl<D: Direction> Copier<'_, D> {
    /// Lists the tree, with each directory straight before all that is below it.
    fn survey(&mut self, root: Item<D::Attributes>) -> Result<Vec<Item<D::Attributes>>> {
        let (mut items, mut pending, mut directories) = (Vec::new(), vec![root], HashSet::new());
        while let Some(item) = pending.pop() {
            let names = self.names_in(&item, &mut directories);
            let Some(names) = self.tolerate(&item.source, names)? else {
                continue;
            };
            for name in names.iter().rev() {
                let (source, target) = (item.source.join(name), item.target.join(name));
                let facts = self.direction.examine(&source);
                if let Some(facts) = self.tolerate(&source, facts)? {
                    pending.push(Item {
                        source,
                        target,
                        facts,
                    });
                }
            }
            self.progress
                .inc_length(PAGE_SIZE + item.facts.stored_bytes);
            items.push(item);
        }
        Ok(items)
    }

    fn names_in(
        &self,
        item: &Item<D::Attributes>,
        seen: &mut HashSet<Identity>,
    ) -> Result<Vec<OsString>> {
        if !item.facts.is_directory {
            return Ok(Vec::new());
        }
        ensure!(
            seen.insert(item.facts.identity),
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

    fn copy_all(&mut self, items: &[Item<D::Attributes>]) -> Result<()> {
        let mut made = Vec::new();
        // Even if space runs out, the directories so far should get their attributes.
        let copied = self.copy_items(items, &mut made);
        let finished = made.into_iter().rev().try_for_each(|item| {
            let outcome = self.direction.finish_directory(item);
            self.tolerate(&item.target, outcome).map(drop)
        });
        copied.and(finished)
    }

    /// Lists in `made` the directories that it has made.
    fn copy_items<'i>(
        &mut self,
        items: &'i [Item<D::Attributes>],
        made: &mut Vec<&'i Item<D::Attributes>>,
    ) -> Result<()> {
        // Whatever stands where a directory should be may be a symlink: nothing goes through it.
        let mut blocked: Option<&Path> = None;
        for item in items {
            self.progress.inc(PAGE_SIZE);
            if blocked.is_some_and(|directory| item.target.starts_with(directory)) {
                continue;
            }
            let outcome = self
                .copy_one(item)
                .with_context(|| cannot_copy_to(&item.target));
            match self.tolerate(&item.source, outcome)? {
                Some(()) if item.facts.is_directory => made.push(item),
                Some(()) => {}
                None => blocked = Some(&item.target),
            }
        }
        Ok(())
    }

    fn copy_one(&mut self, item: &Item<D::Attributes>) -> Result<()> {
        if item.facts.is_directory {
            return self.direction.make_directory(&item.target);
        }
        if let Some(earlier) = self.copies.get(&item.facts.identity) {
            self.progress.inc(item.facts.stored_bytes);
            return self.direction.link(earlier, &item.target);
        }
        self.direction.copy(item, &self.progress)?;
        if item.facts.has_other_names {
            self.copies.insert(item.facts.identity, item.target.clone());
        }
        Ok(())
    }

    /// Reports a failure, and passes it on only if all that follows would fail too.
    fn tolerate<T>(&mut self, path: &Path, outcome: Result<T>) -> Result<Option<T>> {
        match outcome.with_context(|| show::path(path)) {
            Ok(value) => Ok(Some(value)),
            Err(error) if is_out_of_space(&error) => Err(error),
            Err(error) => {
                self.progress.suspend(|| show::error(&error));
                self.failed = true;
                Ok(None)
            }
        }
    }
}

fn cannot_copy_to(target: &Path) -> String {
    format!("cannot copy to {}", show::path(target))
}

fn is_out_of_space(error: &anyhow::Error) -> bool {
    let on_host = error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::StorageFull);
    on_host
        || matches!(
            error.downcast_ref(),
            Some(nova::Error::NoSpace | nova::Error::BackingFull)
        )
}
