//! `rename`: up to two directories and two files change in one commit.

use alloc::vec::Vec;

use super::path::{Last, find};
use super::remove::{Unlinking, check_replaceable};
use crate::budget::Share;
use crate::format::entry::{Body, Child, Entry, Stamps};
use crate::inode::ancestry::{Ancestry, BYTES_PER_DIRECTORY};
use crate::inode::state::{File, State};
use crate::space::Priority;
use crate::sync::WriteGuard;
use crate::transaction::{Change, Transaction};
use crate::{Access, Credentials, Error, FileKind, FileSystem, Node, RenameMode, Result};

const INTO_ITSELF: Error = Error::Invalid("a directory cannot be moved into itself");

struct Rename<'a> {
    fs: &'a FileSystem,
    from: &'a Last<'a>,
    to: &'a Last<'a>,
    mode: RenameMode,
    who: &'a Credentials<'a>,
}

/// The two directories, locked. They may be one.
struct Parents<'a> {
    from: WriteGuard<'a, State>,
    to: Option<WriteGuard<'a, State>>,
    /// If one directory is below the other, the upper one's child that leads to it.
    between: Option<u64>,
}

/// A file that is moved or replaced, locked.
struct Party<'a> {
    node: &'a Node,
    child: Child,
    state: WriteGuard<'a, State>,
}

impl FileSystem {
    /// Gives a file another name in place of this one.
    pub fn rename(
        &self,
        from_at: &Node,
        from: &[u8],
        to_at: &Node,
        to: &[u8],
        mode: RenameMode,
        who: &Credentials,
    ) -> Result<()> {
        let (from, to) = (
            &self.walk(who).split(from_at, from)?,
            &self.walk(who).split(to_at, to)?,
        );
        if from.is_built_in() || to.is_built_in() {
            let exists = mode == RenameMode::NoReplace && !from.is_built_in();
            return Err(if exists {
                Error::Exists
            } else {
                Error::Busy("this name cannot be renamed or replaced")
            });
        }
        self.volume
            .check_writable(&from.directory)
            .and(self.volume.check_writable(&to.directory))?;
        let rename = Rename {
            fs: self,
            from,
            to,
            mode,
            who,
        };
        self.volume.with_space(|| {
            if !rename.is_across() && rename.attempt(None)? {
                return Ok(());
            }
            let mut still_tree = self.volume.renaming.write(self.volume.platform());
            rename.attempt(Some(&mut still_tree)).map(drop)
        })
    }
}

impl Parents<'_> {
    fn destination(&self) -> &State {
        self.to.as_ref().unwrap_or(&self.from)
    }
}

impl<'a> Rename<'a> {
    fn is_across(&self) -> bool {
        self.from.directory.ino() != self.to.directory.ino()
    }

    fn is_exchange(&self) -> bool {
        self.mode == RenameMode::Exchange
    }

    /// Returns false if it needs the rename lock and lacks it. Only that lock's holder may lock
    /// two directories of which neither holds the other.
    fn attempt(&self, rename_lock: Option<&mut Ancestry>) -> Result<bool> {
        let (volume, has_rename_lock) = (&*self.fs.volume, rename_lock.is_some());
        let mut ancestry = rename_lock.filter(|_| self.is_across());
        let parents = self.lock_parents(ancestry.as_deref_mut())?;
        let (source, target) = self.find_children(&parents)?;
        if target.is_some_and(|target| target.ino == source.ino) {
            return Ok(true);
        }
        let is_directory = |child: Child| child.kind == FileKind::Directory;
        if is_directory(source) && target.is_some_and(is_directory) && !has_rename_lock {
            return Ok(false);
        }
        let source_node = volume.child(&self.from.directory, parents.from.log.inode, source)?;
        let target_node = target
            .map(|target| volume.child(&self.to.directory, parents.destination().log.inode, target))
            .transpose()?;

        let lock = |(node, child)| {
            Ok::<_, Error>(Party {
                node,
                child,
                state: volume.write(node)?,
            })
        };
        let (source, target) = ((&source_node, source), target_node.as_ref().zip(target));
        let order = |(_, child): (&Node, Child)| (!is_directory(child), child.ino);
        let (source, target) = match target {
            Some(target) if order(target) < order(source) => {
                lock(target).and_then(|target| Ok((lock(source)?, Some(target))))?
            }
            _ => (lock(source)?, target.map(lock).transpose()?),
        };
        self.check_permissions(&parents, &source, target.as_ref())?;
        if let Some(ancestry) = ancestry {
            ancestry.forget(source.node);
            target
                .iter()
                .for_each(|target| ancestry.forget(target.node));
        }
        self.commit(parents, source, target).map(|()| true)
    }

    /// Locks the upper directory first, as every other operation does. Two need the `ancestry`.
    fn lock_parents(&self, ancestry: Option<&mut Ancestry>) -> Result<Parents<'a>> {
        let (volume, from, to) = (&*self.fs.volume, &*self.from.directory, &*self.to.directory);
        let Some(ancestry) = ancestry else {
            return Ok(Parents {
                from: volume.write(from)?,
                to: None,
                between: None,
            });
        };
        if let between @ Some(_) = self.child_towards(ancestry, to, from)? {
            let to = Some(volume.write(to)?);
            return Ok(Parents {
                from: volume.write(from)?,
                to,
                between,
            });
        }
        let between = self.child_towards(ancestry, from, to)?;
        Ok(Parents {
            from: volume.write(from)?,
            to: Some(volume.write(to)?),
            between,
        })
    }

    /// The child of `upper` that is `lower` or holds it, if there is one.
    fn child_towards(
        &self,
        ancestry: &mut Ancestry,
        upper: &Node,
        lower: &Node,
    ) -> Result<Option<u64>> {
        let volume = &*self.fs.volume;
        // A removed directory may still be known, below others that are gone.
        if volume.read(lower)?.file.links == 0 {
            return Err(Error::NotFound);
        }
        let most = (volume.budget.bytes(Share::STEP) / BYTES_PER_DIRECTORY).min(1 << 30);
        let (mut found, mut climbed, mut known) = (None, Vec::new(), ancestry.place_of(lower));
        if known.is_none() {
            self.fs.climb(lower, |child, parent| {
                found = found.or((parent.ino() == upper.ino()).then(|| child.ino()));
                climbed.extend((climbed.len() <= most).then(|| child.identity()));
                known = ancestry.place_of(parent);
                Ok(known.is_some())
            })?;
        }
        let known = known.unwrap_or(0);
        let found = found.or_else(|| ancestry.child_towards(ancestry.place_of(upper)?, known));
        if ancestry.len() + climbed.len() <= most {
            let downwards = climbed.into_iter().rev();
            downwards.fold(known, |parent, child| ancestry.add(parent, child));
        } else {
            *ancestry = Ancestry::default();
        }
        Ok(found)
    }

    /// What the two names lead to, if the rename makes sense for them.
    fn find_children(&self, parents: &Parents) -> Result<(Child, Option<Child>)> {
        let source = find(&parents.from.file, self.from.name, self.who)?.ok_or(Error::NotFound)?;
        let target = find(&parents.destination().file, self.to.name, self.who)?;
        let at_new_name = match (self.mode, target) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            (RenameMode::Exchange, Some(target)) => target,
            _ => source,
        };
        let lacks_directory =
            |last: &Last, child: Child| last.slash && child.kind != FileKind::Directory;
        if lacks_directory(self.from, source) || lacks_directory(self.to, at_new_name) {
            return Err(Error::NotADirectory);
        }
        if parents.between == Some(source.ino) {
            return Err(INTO_ITSELF);
        }
        if target.is_some_and(|target| parents.between == Some(target.ino)) {
            return Err(if self.is_exchange() {
                INTO_ITSELF
            } else {
                Error::NotEmpty
            });
        }
        // Only damage can bring this about, and locking the same inode twice would hang.
        let is_a_parent = |child: Child| {
            [self.from, self.to]
                .iter()
                .any(|last| last.directory.ino() == child.ino)
        };
        if is_a_parent(source) || target.is_some_and(is_a_parent) {
            return Err(self
                .fs
                .volume
                .misshapen(&self.from.directory, parents.from.log.inode));
        }
        Ok((source, target))
    }

    fn check_permissions(
        &self,
        parents: &Parents,
        source: &Party,
        target: Option<&Party>,
    ) -> Result<()> {
        let (who, destination) = (self.who, &parents.destination().file);
        who.check_may_remove(&parents.from.file, &source.state.file)?;
        match target {
            None => who.check_may_add_to(destination)?,
            Some(target) => who.check_may_remove(destination, &target.state.file)?,
        }
        let replaced = target.filter(|_| !self.is_exchange());
        let obstacle = replaced.map_or(Ok(()), |target| {
            check_replaceable(&target.state, source.node.is_directory())
        });
        // Linux reports a mismatch of kinds before the permissions below, and contents after.
        if obstacle != Err(Error::NotEmpty) {
            obstacle?;
        }
        // A directory that changes parent has its `..` rewritten.
        for moved in [Some(source), target.filter(|_| self.is_exchange())]
            .into_iter()
            .flatten()
        {
            if self.is_across() && moved.node.is_directory() {
                who.check(&moved.state.file, Access::WRITE)?;
            }
        }
        obstacle
    }

    fn commit(
        &self,
        mut parents: Parents,
        mut source: Party,
        mut target: Option<Party>,
    ) -> Result<()> {
        let replaced = target.as_ref().filter(|_| !self.is_exchange());
        let swapped = target.as_ref().filter(|_| self.is_exchange());
        let mut transaction = self.fs.volume.begin(if replaced.is_some() {
            Priority::Removal
        } else {
            Priority::Normal
        });

        // A name that stays keeps its cookie, so that a listing under way meets it exactly once.
        let next_cookie = parents.destination().file.directory()?.next_cookie();
        let arriving = Child {
            cookie: target
                .as_ref()
                .map_or(next_cookie, |target| target.child.cookie),
            ..source.child
        };
        let returning = swapped.map(|target| Child {
            cookie: source.child.cookie,
            ..target.child
        });
        let names = [(self.from.name, returning), (self.to.name, Some(arriving))]
            .map(|(name, child)| transaction.entry(Stamps::CONTENTS, Body::Name { name, child }));
        let moved = [moved_to(
            &transaction,
            &source.state.file,
            &self.to.directory,
        )];
        let moved_back =
            swapped.map(|target| moved_to(&transaction, &target.state.file, &self.from.directory));
        let unlinking =
            replaced.map(|target| Unlinking::prepare(&mut transaction, target.node, &target.state));

        let (from_names, to_names) = names.split_at(if self.is_across() { 1 } else { 2 });
        let target_entries = unlinking
            .as_ref()
            .map_or(moved_back.as_slice(), Unlinking::entries);
        transaction.commit([
            Some(Change::new(
                &self.from.directory,
                &mut parents.from,
                from_names,
            )),
            parents
                .to
                .as_mut()
                .map(|to| Change::new(&self.to.directory, to, to_names)),
            Some(Change::new(source.node, &mut source.state, &moved)),
            target
                .as_mut()
                .map(|target| Change::new(target.node, &mut target.state, target_entries)),
        ])?;
        drop((transaction, parents));

        if let Some((unlinking, mut target)) = unlinking.zip(target) {
            unlinking.finish(self.fs, &self.to.directory, target.node, &mut target.state);
        }
        Ok(())
    }
}

/// The entry for a file that now has its name in `directory`.
fn moved_to(transaction: &Transaction, file: &File, directory: &Node) -> Entry<'static> {
    let body = match file.kind() {
        FileKind::Directory => Body::Links {
            links: file.links,
            parent: directory.ino(),
        },
        _ => Body::Stamp,
    };
    transaction.entry(Stamps::CHANGED, body)
}
