//! `novafs put` and `novafs get`, which copy trees as `cp -a` does. [`copy_tree`] is the part that
//! they share; each supplies a [`Direction`] that knows its source and its target.

mod get;
mod put;
mod walk;

use std::collections::HashMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use nova::limits::PAGE_SIZE;

pub use get::Get;
pub use put::Put;

use crate::image::Identity;
use crate::show;
use walk::{Step, Walk};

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
    let walk = || Walk::new(direction, source, target).with_context(|| show::path(source));
    let mut copier = Copier {
        walk: walk()?,
        direction,
        progress: show::progress("copying", 0),
        copies: HashMap::new(),
        copies_on_entry: Vec::new(),
        unfinished: Vec::new(),
        failed: false,
    };
    if !copier.progress.is_hidden() {
        measure(walk()?, &copier.progress);
    }
    let copied = copier.copy_all();
    // Even if space runs out, the directories so far should get their attributes.
    copied.and(copier.finish_all())?;
    Ok(if copier.failed || direction.left_something_out() {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}

/// Gives the bar its length. What fails here is reported when it is copied.
fn measure<D: Direction>(mut walk: Walk<D>, progress: &ProgressBar) {
    while let Some(step) = walk.next() {
        if let Step::Found(item, names) = step {
            progress.inc_length(PAGE_SIZE + item.facts.stored_bytes);
            if item.facts.is_directory {
                walk.enter(item, names);
            }
        }
    }
}

struct Copier<'a, D: Direction> {
    walk: Walk<'a, D>,
    direction: &'a D,
    progress: ProgressBar,
    /// The first copy of each file that has several names.
    copies: HashMap<Identity, PathBuf>,
    /// For each directory that the walk is in, how many `copies` there were before it.
    copies_on_entry: Vec<usize>,
    /// The directories above those copies. Their own modes and owners might bar the way to a
    /// copy, or let somebody else change it, so they come last.
    unfinished: Vec<Item<D::Attributes>>,
    failed: bool,
}

impl<D: Direction> Copier<'_, D> {
    fn copy_all(&mut self) -> Result<()> {
        while let Some(step) = self.walk.next() {
            match step {
                Step::Found(item, names) => {
                    self.progress.inc(PAGE_SIZE);
                    let outcome = self
                        .copy_one(&item)
                        .with_context(|| cannot_copy_to(&item.target));
                    // What stands where a directory should be may be a symlink: nothing goes
                    // through it.
                    if self.tolerate(&item.source, outcome)? && item.facts.is_directory {
                        self.copies_on_entry.push(self.copies.len());
                        self.walk.enter(item, names);
                    }
                }
                Step::Unreadable(source, error) => _ = self.tolerate(&source, Err(error))?,
                Step::Left(item) if self.copies_on_entry.pop() == Some(self.copies.len()) => {
                    self.finish(&item)?;
                }
                Step::Left(item) => self.unfinished.push(item),
            }
        }
        Ok(())
    }

    fn finish_all(&mut self) -> Result<()> {
        let mut directories = std::mem::take(&mut self.unfinished);
        directories.extend(std::iter::from_fn(|| self.walk.leave()));
        directories.iter().try_for_each(|item| self.finish(item))
    }

    fn finish(&mut self, directory: &Item<D::Attributes>) -> Result<()> {
        let outcome = self.direction.finish_directory(directory);
        self.tolerate(&directory.target, outcome).map(drop)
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

    /// Reports a failure, and passes it on only if all that follows would fail too. Returns
    /// whether there was none.
    fn tolerate(&mut self, path: &Path, outcome: Result<()>) -> Result<bool> {
        match outcome.with_context(|| show::path(path)) {
            Ok(()) => Ok(true),
            Err(error) if is_out_of_space(&error) => Err(error),
            Err(error) => {
                self.progress.suspend(|| show::error(&error));
                self.failed = true;
                Ok(false)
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
