//! Making files, and giving them more names.

use core::sync::atomic::Ordering;

use super::path::{Last, check_path, find};
use super::permission::{GROUP_EXECUTE, SET_GID, SET_UID};
use crate::format::ROOT_INO;
use crate::format::entry::{Body, Child, Entry, SYMLINK_TARGET, Stamps};
use crate::format::inode::{BIRTH, Birth, FREE, IN_USE, PERMISSION_BITS, STATE, TAIL};
use crate::inode::state::{File, Life, State};
use crate::limits::MAX_LINKS;
use crate::space::Priority;
use crate::sync::WriteGuard;
use crate::transaction::{Change, Transaction};
use crate::volume::Volume;
use crate::{Credentials, Error, FileKind, FileSystem, NewFile, Node, Result};

/// What a new inode starts with.
pub(crate) struct NewInode<'a> {
    pub kind: FileKind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u64,
    pub target: Option<&'a [u8]>,
}

/// A free name in a locked directory.
pub(crate) struct Vacancy<'a> {
    directory: &'a Node,
    state: WriteGuard<'a, State>,
    name: &'a [u8],
}

impl FileSystem {
    /// Makes a file of any kind, with permissions `mode`. No umask is applied. A directory made
    /// in `/.snapshots` is a new snapshot.
    pub fn create(
        &self,
        at: &Node,
        path: &[u8],
        what: NewFile,
        mode: u32,
        who: &Credentials,
    ) -> Result<Node> {
        if let NewFile::Symlink(target) = what {
            check_path(target)?;
        }
        let mut walk = self.walk(who);
        let last = walk.split(at, path)?;
        if last.is_snapshot() && !last.is_built_in() && what == NewFile::Directory {
            self.create_snapshot(last.name, who)?;
            return walk.step(&last);
        }
        self.create_in(&last, what, mode, who)
    }

    /// Gives a file one more name.
    pub fn link(&self, node: &Node, at: &Node, path: &[u8], who: &Credentials) -> Result<()> {
        let (volume, last) = (&*self.volume, self.walk(who).split(at, path)?);
        volume.with_space(|| {
            let mut vacancy = self.vacancy(&last, false, who)?;
            volume
                .check_writable(node)
                .map_err(|_| Error::CrossDevice)?;
            who.check_may_add_to(&vacancy.state.file)?;
            if node.is_directory() {
                return Err(Error::NotPermitted);
            }
            let mut state = volume.write(node)?;
            let links = match state.file.links {
                0 if !node.0.linkable.load(Ordering::Relaxed) => return Err(Error::NotFound),
                MAX_LINKS.. => return Err(Error::TooManyLinks),
                links => links + 1,
            };
            let mut transaction = volume.begin(Priority::Normal);
            let counted = [transaction.entry(Stamps::CHANGED, Body::Links { links, parent: 0 })];
            let named = [vacancy.entry(&transaction, node)?];
            transaction.commit(
                [
                    vacancy.change(&named),
                    Change::new(node, &mut state, &counted),
                ]
                .map(Some),
            )?;
            node.0.linkable.store(false, Ordering::Relaxed);
            Ok(())
        })
    }

    pub(super) fn create_in(
        &self,
        last: &Last,
        what: NewFile,
        mode: u32,
        who: &Credentials,
    ) -> Result<Node> {
        self.volume.with_space(|| {
            let vacancy = self.vacancy(last, what == NewFile::Directory, who)?;
            let new = NewInode::in_directory(&vacancy.state.file, what, mode, who)?;
            self.volume
                .create_inode(self.volume.store.lane(), &new, Some(vacancy))
        })
    }

    pub(super) fn create_unnamed(
        &self,
        directory: &Node,
        mode: u32,
        linkable: bool,
        who: &Credentials,
    ) -> Result<Node> {
        let volume = &self.volume;
        if !directory.is_directory() {
            return Err(Error::NotADirectory);
        }
        volume.check_writable(directory)?;
        let new = NewInode::in_directory(&volume.read(directory)?.file, NewFile::File, mode, who)?;
        let node = volume.with_space(|| volume.create_inode(volume.store.lane(), &new, None))?;
        node.0.linkable.store(linkable, Ordering::Relaxed);
        volume.orphan(&node.0);
        Ok(node)
    }

    /// Locks the directory, if the name is free there.
    fn vacancy<'a>(
        &'a self,
        last: &'a Last,
        for_directory: bool,
        who: &Credentials,
    ) -> Result<Vacancy<'a>> {
        let directory = &*last.directory;
        let state =
            self.volume
                .write(directory)
                .map_err(|refusal| match self.walk(who).step(last) {
                    // As on Linux, what a lookup would say comes before the refusal to write.
                    Ok(_) => Error::Exists,
                    Err(Error::NotFound) => refusal,
                    Err(error) => error,
                })?;
        if find(&state.file, last.name, who)?.is_some() || last.is_built_in() {
            return Err(Error::Exists);
        }
        if last.slash && !for_directory {
            return Err(Error::NotFound);
        }
        Ok(Vacancy {
            directory,
            state,
            name: last.name,
        })
    }
}

impl<'a> Vacancy<'a> {
    fn entry(&self, transaction: &Transaction, node: &Node) -> Result<Entry<'a>> {
        let child = Child {
            ino: node.ino(),
            kind: node.kind(),
            cookie: self.state.file.directory()?.next_cookie(),
        };
        Ok(transaction.entry(
            Stamps::CONTENTS,
            Body::Name {
                name: self.name,
                child: Some(child),
            },
        ))
    }

    fn change<'c>(&'c mut self, entries: &'c [Entry<'c>]) -> Change<'c> {
        Change::new(self.directory, &mut self.state, entries)
    }
}

impl<'a> NewInode<'a> {
    fn in_directory(
        directory: &File,
        what: NewFile<'a>,
        mode: u32,
        who: &Credentials,
    ) -> Result<Self> {
        who.check_may_add_to(directory)?;
        let (kind, device, target) = match what {
            NewFile::File => (FileKind::File, 0, None),
            NewFile::Directory => (FileKind::Directory, 0, None),
            NewFile::Symlink(target) => (FileKind::Symlink, 0, Some(target)),
            NewFile::Fifo => (FileKind::Fifo, 0, None),
            NewFile::Socket => (FileKind::Socket, 0, None),
            NewFile::CharDevice(_) | NewFile::BlockDevice(_) if !who.is_root() => {
                return Err(Error::NotPermitted);
            }
            NewFile::CharDevice(device) => (FileKind::CharDevice, device, None),
            NewFile::BlockDevice(device) => (FileKind::BlockDevice, device, None),
        };
        // A set-gid directory hands down its group, and to subdirectories the bit as well.
        let inherited = directory.mode & SET_GID;
        let gid = if inherited == 0 {
            who.gid
        } else {
            directory.gid
        };
        let mode = match kind {
            FileKind::Symlink => 0o777,
            FileKind::Directory => mode & !(SET_UID | SET_GID) | inherited,
            _ if mode & GROUP_EXECUTE != 0 && !who.speaks_for(gid) => mode & !SET_GID,
            _ => mode,
        };
        Ok(Self {
            kind,
            mode: mode & PERMISSION_BITS,
            uid: who.uid,
            gid,
            device,
            target,
        })
    }
}

impl Volume {
    /// Makes an inode, in one commit with its name if it has one.
    pub fn create_inode(
        &self,
        lane: usize,
        new: &NewInode,
        vacancy: Option<Vacancy>,
    ) -> Result<Node> {
        let slot = self.take_slot(lane)?;
        let mut transaction = self.begin(Priority::Normal);
        let parent = vacancy
            .as_ref()
            .map_or(ROOT_INO, |vacancy| vacancy.directory.ino());
        let birth = Birth {
            kind: new.kind,
            mode: new.mode,
            uid: new.uid,
            gid: new.gid,
            links: (vacancy.is_some() || slot.ino == ROOT_INO).into(),
            parent: if new.kind == FileKind::Directory {
                parent
            } else {
                0
            },
            device: new.device,
            generation: slot.generation,
            epoch: transaction.epoch,
            time: transaction.now,
        };
        // It is in the cache before it is on the media, so nobody can load it half written.
        let file = File::new(birth, Some(self.indexing));
        let unborn = State {
            life: Life::Free,
            ..self.new_state(slot.ino, slot.place, file)
        };
        let node = self.cache_new(slot.ino, unborn);
        let mut state = node.0.state.write(self.platform());

        let record = slot.place.at(BIRTH);
        self.store.write_word(slot.place.at(TAIL), 0);
        self.store.write_copies(
            record,
            &birth.encode(record.primary, self.store.geometry.replicated()),
        );
        transaction
            .journal
            .update_word(slot.place.at(STATE), FREE, IN_USE);
        let target = new
            .target
            .map(|target| transaction.value_entries(Stamps::empty(), SYMLINK_TARGET, target));
        let own = Change::new(&node, &mut state, target.as_deref().unwrap_or_default());
        let committed = match vacancy {
            None => transaction.commit([Some(own)]),
            Some(mut vacancy) => vacancy
                .entry(&transaction, &node)
                .and_then(|named| transaction.commit([own, vacancy.change(&[named])].map(Some))),
        };
        drop(transaction);
        committed.inspect_err(|_| self.return_slot(slot.ino))?;
        state.life = Life::Live;
        drop(state);
        Ok(node)
    }
}
