//! Returning the space of deleted snapshots, a bounded step at a time.

use core::sync::atomic::Ordering;

use super::Snapshots;
use super::manifest::Part;
use crate::format::Epoch;
use crate::format::saved::Held;
use crate::inode::state::Life;
use crate::space::Priority;
use crate::volume::Volume;
use crate::{Error, Platform, Result};

const RECORDS_PER_STEP: usize = 256;
/// Shorter parts are merged into the heir's, so that the parts stay few.
const FEWEST_TO_INHERIT: usize = 32;

impl Snapshots {
    /// Changes whenever reclaiming may have freed something.
    #[inline]
    pub fn reclaim_progress(&self) -> u64 {
        self.reclaim_steps.load(Ordering::Acquire)
    }

    /// The next part of a deleted manifest whose records must be looked at. The long ones that an
    /// earlier snapshot sees whole go straight there.
    fn next_to_reclaim(&self, platform: &dyn Platform) -> Option<(Epoch, Part)> {
        let table = &mut *self.table.write(platform);
        loop {
            let (id, part) = table.deleted.pop_front()?;
            match table.by_id.range_mut(*part.born.end()..id).next_back() {
                Some((_, (_, heir))) if part.records().len() >= FEWEST_TO_INHERIT => {
                    table.manifest_bytes += part.dram_bytes();
                    heir.inherit(part);
                }
                _ => return Some((id, part)),
            }
        }
    }

    /// Until the result is dropped, nothing that a snapshot now holds will be freed.
    pub fn pause_reclaiming<'a>(&'a self, platform: &'a dyn Platform) -> impl Sized + use<'a> {
        self.reclaiming.read(platform)
    }
}

impl Volume {
    /// Returns whether there may be more to do.
    pub fn reclaim(&self) -> Result<bool> {
        let (snapshots, platform) = (&self.snapshots, self.platform());
        let mut current = snapshots.reclaiming.write(platform);
        if current.is_none() {
            let Some((id, part)) = snapshots.next_to_reclaim(platform) else {
                return Ok(false);
            };
            match part.is_intact() {
                true => *current = Some((id, part)),
                false => self.leave_to_recovery(),
            }
        }
        if let Some((id, part)) = &mut *current {
            for (what, born) in core::iter::from_fn(|| part.pop()).take(RECORDS_PER_STEP) {
                if let Some(unseen) = snapshots.keep(platform, what, born, *id)
                    && self.free_held(unseen, born).is_err()
                {
                    self.leave_to_recovery();
                }
            }
            snapshots.reclaim_steps.fetch_add(1, Ordering::Release);
        }
        current.take_if(|(_, part)| part.records().is_empty());
        self.store.check_media().map(|()| true)
    }

    fn free_held(&self, what: Held, born: Epoch) -> Result<()> {
        match what {
            Held::Blocks(blocks) => self.space.free(&self.store, blocks),
            Held::Inode { ino, .. } => {
                let node = self.inode(super::live_ino(ino))?;
                let mut state = node.0.state.write(self.platform());
                self.load_index(&node.0, &mut state)?;
                if state.life != Life::Retired {
                    return Err(Error::Stale);
                }
                self.commit_free(&state);
                self.forget(node.ino(), &mut state);
            }
            // The file may be gone by now, and an unclean log is no leak, so errors do not matter.
            Held::Entries { ino } => {
                if let Ok(node) = self.inode(super::live_ino(ino))
                    && let Ok(mut state) = self.write(&node)
                {
                    let live = state.file.most_entries();
                    state.log.note_cut_gone(born, live);
                    if state.log.is_worth_cleaning(node.is_directory()) {
                        self.begin(Priority::Critical)
                            .clean_file_log(&mut state.log);
                        state.recharge();
                    }
                }
            }
        }
        Ok(())
    }
}
