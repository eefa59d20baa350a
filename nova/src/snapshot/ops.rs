//! Taking, deleting, listing and rolling back to snapshots.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use super::Snapshot;
use crate::budget::Share;
use crate::format::entry::{Body, Entry};
use crate::format::{LAST_EPOCH, ROOT_INO, SNAPSHOTS_INO, is_valid_name};
use crate::limits::{MAX_NAME, PAGE_SIZE};
use crate::log::Log;
use crate::mapping::ALL_PAGES;
use crate::space::Priority;
use crate::volume::Volume;
use crate::{Credentials, Error, FileSystem, Result, SnapshotInfo};

const EPOCHS_USED_UP: Error = Error::Unsupported("this image has had its billion snapshots");

impl FileSystem {
    /// Takes a snapshot, which appears as `/.snapshots/NAME`. Writers carry on meanwhile; stores
    /// through mappings wait. Only user 0 and the root directory's owner may.
    pub fn create_snapshot(&self, name: &[u8], who: &Credentials) -> Result<()> {
        self.check_may_manage_snapshots(who)?;
        if name.len() > MAX_NAME {
            return Err(Error::NameTooLong);
        }
        if !is_valid_name(name) {
            return Err(Error::Invalid(
                "a snapshot's name must be one that a file could have",
            ));
        }
        // The manifests of deleted snapshots must not pile up.
        while self.volume.budget.is_over(Share::INDEXES) && self.reclaim()? {}
        self.volume.with_space(|| self.volume.take_snapshot(name))
    }

    /// Deletes a snapshot, even on a full device. Handles on its files go stale at once, and its
    /// space comes back through [`reclaim`](Self::reclaim).
    pub fn delete_snapshot(&self, name: &[u8], who: &Credentials) -> Result<()> {
        self.check_may_manage_snapshots(who)?;
        let (volume, platform) = (&*self.volume, self.volume.platform());
        let mut log = volume.snapshots.log.write(platform);
        let snapshot = volume
            .snapshots
            .by_name(platform, name)
            .ok_or(Error::NotFound)?;
        let (entry, pages) = (
            Body::DropSnapshots {
                ids: snapshot.id..snapshot.id + 1,
                rollback: false,
            },
            log.pages().len(),
        );
        // Commit point.
        volume.commit_to_list(&mut log, Priority::Critical, &volume.system_entry(entry))?;
        for ino in snapshot.close(platform) {
            volume.revoke(ino, ALL_PAGES);
        }
        volume.snapshots.remove(platform, &snapshot);
        volume.note_views_stale(&snapshot);
        log.note_outdated(2);
        if volume.should_clean(&log, false, log.pages().len() > pages) {
            volume
                .begin(Priority::Critical)
                .clean(&mut log, |_, _| false);
        }
        Ok(())
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        self.snapshots_from(0, usize::MAX)
    }

    /// At most `most` of the snapshots whose ids are `first` or above, oldest first.
    pub fn snapshots_from(&self, first: u32, most: usize) -> Vec<SnapshotInfo> {
        let table = self.volume.snapshots.table.read(self.volume.platform());
        let committed = (table.by_id.range(first..).map(|(_, listed)| listed))
            .filter(|(snapshot, _)| table.is_committed(snapshot));
        let before = table.by_id.range(..first).next_back();
        let mut previous = before.map_or(0, |(&id, _)| id);
        committed
            .take(most)
            .map(|(snapshot, manifest)| SnapshotInfo {
                name: snapshot.name.to_vec(),
                id: snapshot.id,
                taken: snapshot.taken,
                exclusive_bytes: manifest
                    .exclusive_blocks(core::mem::replace(&mut previous, snapshot.id))
                    * PAGE_SIZE,
            })
            .collect()
    }

    /// Does one bounded step of returning deleted snapshots' space, and says whether there may be
    /// more. Call it from a background thread after [`reclaim_wanted`](crate::Platform::reclaim_wanted).
    pub fn reclaim(&self) -> Result<bool> {
        self.volume.reclaim()
    }

    /// Makes the live tree what it was in a snapshot, which stays. Later snapshots are deleted if
    /// `force` is set, and are a reason to refuse if not. So is any [`Node`](crate::Node) held.
    pub fn rollback(&mut self, name: &[u8], force: bool, who: &Credentials) -> Result<()> {
        let snapshot = self.rollback_target(name, force, who)?;
        let (volume, platform) = (&*self.volume, self.volume.platform());
        let in_use = volume.inodes_in_use();
        if in_use
            .iter()
            .any(|inode| inode.handles() > usize::from(inode.ino == ROOT_INO))
        {
            return Err(Error::Busy("files are open"));
        }
        let epoch = Some(volume.epoch() + 1)
            .filter(|&epoch| epoch <= LAST_EPOCH)
            .ok_or(EPOCHS_USED_UP)?;
        let entry = volume.system_entry(Body::DropSnapshots {
            ids: snapshot.id + 1..epoch,
            rollback: true,
        });
        let mut log = volume.snapshots.log.write(platform);
        // Commit point. Recovery does the rest, now or after a crash.
        volume.commit_to_list(&mut log, Priority::Critical, &Entry { epoch, ..entry })?;
        drop(log);
        volume.mount_id.store(0, Ordering::Relaxed);
        // The two mounts must fit in one budget.
        volume.shed_everything();
        volume.snapshots.forget_manifests(platform);
        let recovered = volume.recovered.load(Ordering::Relaxed);
        *self = Self::mount(
            volume.store.bare_media.clone(),
            volume.store.platform.share(),
            &volume.options,
        )
        .map_err(|_| Error::RollbackUnfinished)?;
        self.volume.recovered.store(recovered, Ordering::Relaxed);
        Ok(())
    }

    /// Fails as [`rollback`](Self::rollback) would for any reason but open files. A server asks
    /// this before it stops its workers.
    pub fn check_rollback(&self, name: &[u8], force: bool, who: &Credentials) -> Result<()> {
        self.rollback_target(name, force, who).map(drop)
    }

    fn rollback_target(
        &self,
        name: &[u8],
        force: bool,
        who: &Credentials,
    ) -> Result<Arc<Snapshot>> {
        self.check_may_manage_snapshots(who)?;
        let (snapshots, platform) = (&self.volume.snapshots, self.volume.platform());
        let snapshot = snapshots.by_name(platform, name).ok_or(Error::NotFound)?;
        if !force && snapshots.next_after(platform, snapshot.id).is_some() {
            return Err(Error::Busy(
                "later snapshots would be lost, which takes --force",
            ));
        }
        Ok(snapshot)
    }

    fn check_may_manage_snapshots(&self, who: &Credentials) -> Result<()> {
        self.volume.check_writable(&self.root)?;
        self.check_owner(&self.root, who)
    }
}

impl Volume {
    fn commit_to_list(&self, log: &mut Log, priority: Priority, entry: &Entry) -> Result<()> {
        log.append_by(
            &self.store,
            &self.space,
            priority,
            [entry.clone()],
            |point, commit| {
                self.store.witness(point, SNAPSHOTS_INO, 0, commit);
            },
        )
    }

    fn take_snapshot(&self, name: &[u8]) -> Result<()> {
        let (snapshots, platform) = (&self.snapshots, self.platform());
        let mut log = snapshots.log.write(platform);
        if snapshots.by_name(platform, name).is_some() {
            return Err(Error::Exists);
        }
        if snapshots.table.read(platform).snapshot_bytes > self.budget.bytes(Share::SNAPSHOTS) {
            return Err(Error::NoMemory);
        }
        let id = Some(self.epoch())
            .filter(|&id| id < LAST_EPOCH)
            .ok_or(EPOCHS_USED_UP)?;

        // Pages are write-protected one by one. A thread that meets one must get no further until
        // all are, or the snapshot could hold its later store without its earlier one.
        let _faults_held_back = self.fault_gate.write(platform);
        self.seal_all()?;

        // It must be holding things before any transaction can see the new epoch.
        let entry = Entry {
            epoch: id + 1,
            ..self.system_entry(Body::Snapshot { id, name })
        };
        let snapshot = Snapshot::new(id, name, entry.time);
        snapshots.insert(platform, &snapshot, &self.budget);
        self.epoch.store(id + 1, Ordering::SeqCst);
        self.wait_for_transactions();

        // Commit point.
        self.commit_to_list(&mut log, Priority::Normal, &entry)
            .inspect(|()| snapshots.publish(platform, &snapshot))
            .inspect_err(|_| snapshots.remove(platform, &snapshot))
    }
}
