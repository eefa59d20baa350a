//! `stat`, and changing a file's mode, owner and times.

use smallvec::SmallVec;

use super::permission::SET_GID;
use crate::format::SNAPSHOTS_INO;
use crate::format::entry::{Body, Entry, SYMLINK_TARGET, Stamps};
use crate::format::inode::PERMISSION_BITS;
use crate::inode::state::File;
use crate::limits::PAGE_SIZE;
use crate::space::Priority;
use crate::{
    Access, Changes, Credentials, Error, FileKind, FileSystem, Node, Result, SetTime, Stat,
};

impl FileSystem {
    /// A file's attributes.
    pub fn stat(&self, node: &Node) -> Result<Stat> {
        let stat = stat_of(node.ino(), &self.volume.read(node)?.file);
        if node.ino() != SNAPSHOTS_INO {
            return Ok(stat);
        }
        // `.snapshots` belongs to whoever may take them.
        let Stat { uid, gid, .. } = self.stat(&self.root)?;
        Ok(Stat {
            uid,
            gid,
            links: 2 + self.volume.snapshots.count(self.volume.platform()) as u32,
            ..stat
        })
    }

    /// Does what `chmod`, `chown` and `utimensat` do, all at once.
    pub fn set_attributes(&self, node: &Node, changes: &Changes, who: &Credentials) -> Result<()> {
        let times = [
            (Stamps::ACCESSED, changes.accessed),
            (Stamps::MODIFIED, changes.modified),
        ];
        if times
            .iter()
            .any(|(_, time)| matches!(time, Some(SetTime::To(time)) if !time.is_valid()))
        {
            return Err(Error::Invalid("a time has a billion nanoseconds or more"));
        }
        if *changes == Changes::default() {
            return Ok(());
        }
        self.volume.with_space(|| {
            let mut state = self.volume.write(node)?;
            let owner = new_owner(&state.file, changes, who)?;
            check_may_set_times(&state.file, changes, who)?;

            let mut transaction = self.volume.begin(Priority::Normal);
            let mut entries: SmallVec<[Entry; 3]> = SmallVec::new();
            let mut stamped_now = Stamps::CHANGED;
            for (stamp, time) in times {
                match time {
                    Some(SetTime::To(time)) => entries.push(Entry {
                        time,
                        ..transaction.entry(stamp, Body::Stamp)
                    }),
                    Some(SetTime::Now) => stamped_now |= stamp,
                    None => {}
                }
            }
            if changes.changes_owner() && !node.is_directory() {
                entries.extend(transaction.drop_capabilities(&state.file));
            }
            entries.push(transaction.entry(stamped_now, owner.unwrap_or(Body::Stamp)));
            transaction.commit_to(node, &mut state, &entries)
        })
    }
}

impl Changes {
    fn changes_owner(&self) -> bool {
        self.is_chown || self.names_owner()
    }

    fn names_owner(&self) -> bool {
        self.uid.is_some() || self.gid.is_some()
    }
}

#[inline]
fn stat_of(ino: u64, file: &File) -> Stat {
    let (links, size) = match (file.kind(), &file.directory) {
        (_, Some(_)) if file.links == 0 => (0, PAGE_SIZE),
        (_, Some(names)) => (
            u32::try_from(2 + names.subdirectories()).unwrap_or(u32::MAX),
            PAGE_SIZE,
        ),
        (FileKind::Symlink, _) => (
            file.links,
            file.value(SYMLINK_TARGET)
                .map_or(0, |target| target.len() as u64),
        ),
        _ => (file.links, file.size),
    };
    Stat {
        ino,
        generation: file.birth.generation,
        kind: file.kind(),
        mode: file.mode,
        links,
        uid: file.uid,
        gid: file.gid,
        device: file.birth.device,
        size,
        pages: file.extents.pages(),
        accessed: file.accessed,
        modified: file.modified,
        changed: file.changed,
        created: file.birth.time,
    }
}

/// The entry for the mode and owner after `changes`, if they touch either and are allowed.
fn new_owner(file: &File, changes: &Changes, who: &Credentials) -> Result<Option<Body<'static>>> {
    let mode_after_chown = match file.kind() {
        FileKind::Directory => file.mode,
        _ => who.unprivileged_mode(file),
    };
    let drops_bits = changes.is_chown && mode_after_chown != file.mode;
    if !drops_bits && !changes.names_owner() && changes.mode.is_none() {
        return Ok(None);
    }
    if changes.mode.is_some() && file.kind() == FileKind::Symlink {
        return Err(Error::Unsupported("a symbolic link has no mode of its own"));
    }
    who.check_owns(file)?;
    let (uid, gid) = (
        changes.uid.unwrap_or(file.uid),
        changes.gid.unwrap_or(file.gid),
    );
    if (uid != file.uid && !who.is_root()) || (gid != file.gid && !who.speaks_for(gid)) {
        return Err(Error::NotPermitted);
    }
    let mode = match changes.mode {
        Some(mode) if who.speaks_for(gid) => mode & PERMISSION_BITS,
        Some(mode) => mode & PERMISSION_BITS & !SET_GID,
        None => mode_after_chown,
    };
    Ok(Some(Body::Owner { mode, uid, gid }))
}

fn check_may_set_times(file: &File, changes: &Changes, who: &Credentials) -> Result<()> {
    match (changes.accessed, changes.modified) {
        (None, None) => Ok(()),
        (Some(SetTime::Now), Some(SetTime::Now)) => {
            who.check_owns(file).or(who.check(file, Access::WRITE))
        }
        _ => who.check_owns(file),
    }
}
