//! Removing names, and with the last of them the file.

use super::path::{Last, find};
use crate::format::entry::{Body, Entry, Stamps};
use crate::format::inode::{FREE, IN_USE, STATE};
use crate::inode::state::State;
use crate::space::Priority;
use crate::transaction::{Change, Transaction};
use crate::{Access, Credentials, Error, FileSystem, Node, Result};

impl FileSystem {
    /// Removes a name of a file that is not a directory.
    pub fn unlink(&self, at: &Node, path: &[u8], who: &Credentials) -> Result<()> {
        let last = self.walk(who).split(at, path)?;
        if last.is_built_in() {
            return self
                .access(&last.directory, Access::EXECUTE, who)
                .and(Err(Error::IsADirectory));
        }
        self.volume.with_space(|| self.remove(&last, false, who))
    }

    /// Removes an empty directory. In `/.snapshots`, it deletes a snapshot.
    pub fn remove_dir(&self, at: &Node, path: &[u8], who: &Credentials) -> Result<()> {
        let last = self.walk(who).split(at, path)?;
        if last.is_built_in() {
            self.access(&last.directory, Access::EXECUTE, who)?;
            return Err(match last.name {
                b"." => Error::Invalid("a directory cannot be removed by the name \".\""),
                b".." => Error::NotEmpty,
                _ => Error::Busy("this directory cannot be removed"),
            });
        }
        if last.is_snapshot() {
            return self.delete_snapshot(last.name, who);
        }
        self.volume.with_space(|| self.remove(&last, true, who))
    }

    fn remove(&self, last: &Last, is_rmdir: bool, who: &Credentials) -> Result<()> {
        let (volume, directory) = (&*self.volume, &*last.directory);
        let mut parent = volume.write(directory)?;
        let child = find(&parent.file, last.name, who)?.ok_or(Error::NotFound)?;
        let node = volume.child(directory, parent.log.inode, child)?;
        if last.slash && !is_rmdir {
            return Err(if node.is_directory() {
                Error::IsADirectory
            } else {
                Error::NotADirectory
            });
        }
        let mut state = volume.write(&node)?;
        who.check_may_remove(&parent.file, &state.file)?;
        check_replaceable(&state, is_rmdir)?;

        let mut transaction = volume.begin(Priority::Removal);
        let unnamed = [transaction.entry(
            Stamps::CONTENTS,
            Body::Name {
                name: last.name,
                child: None,
            },
        )];
        let unlinking = Unlinking::prepare(&mut transaction, &node, &state);
        transaction.commit([
            Some(Change::new(directory, &mut parent, &unnamed)),
            Some(Change::new(&node, &mut state, unlinking.entries())),
        ])?;
        drop((transaction, parent));
        unlinking.finish(self, directory, &node, &mut state);
        Ok(())
    }
}

/// Checks that a file can make way for, or be removed as, a directory or something else.
pub(super) fn check_replaceable(state: &State, as_directory: bool) -> Result<()> {
    match (&state.file.directory, as_directory) {
        (None, true) => Err(Error::NotADirectory),
        (Some(_), false) => Err(Error::IsADirectory),
        (Some(names), true) if !names.is_empty() => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}

/// A file's side of losing a name.
pub(super) struct Unlinking {
    /// Its new count of links, unless the same commit frees it.
    entry: Option<Entry<'static>>,
}

impl Unlinking {
    pub fn prepare(transaction: &mut Transaction, node: &Node, state: &State) -> Self {
        let file = &state.file;
        let links = file.links.saturating_sub(1);
        // The caller's handle is the only one, and the directory's lock stops others being made.
        if links == 0 && node.0.handles() == 1 && !transaction.snapshot_holds(file.birth.epoch) {
            transaction
                .journal
                .update_word(state.log.inode.at(STATE), IN_USE, FREE);
            return Self { entry: None };
        }
        Self {
            entry: Some(transaction.entry(
                Stamps::CHANGED,
                Body::Links {
                    links,
                    parent: file.parent,
                },
            )),
        }
    }

    pub fn entries(&self) -> &[Entry<'static>] {
        self.entry.as_slice()
    }

    /// After the commit: frees the file now, or has its last handle do so.
    pub fn finish(self, fs: &FileSystem, parent: &Node, node: &Node, state: &mut State) {
        if self.entry.is_none() {
            // No snapshot has seen the file, so all of it dies in the epoch of its birth.
            fs.volume
                .retire_data(&node.0, state, state.file.birth.epoch);
            fs.volume.forget(node.ino(), state);
        } else if state.file.links == 0 {
            node.0.former_parent.call_once(|| parent.generation());
            fs.volume.orphan(&node.0);
        }
    }
}
