//! Building a file's index from its log, within the budget of DRAM. A short log is read with its
//! inode. A long one waits until the file is used, and is read again if its index has been shed.

use core::ops::Range;

use super::Inode;
use super::state::{File, Life, Outdated, State};
use super::values::{Value, Values};
use crate::budget::Share;
use crate::format::entry::Body;
use crate::format::inode::{BIRTH, BIRTH_SIZE, Birth, FREE, INODE_SIZE, STATE};
use crate::format::{Epoch, Pair};
use crate::log::Log;
use crate::volume::Volume;
use crate::{Error, Node, Result, Structure};

/// How many entries are replayed between two looks at the size of the index.
const ENTRIES_PER_LOOK: u32 = 64;
/// An index up to this size is built without regard to the budget.
const SMALL_INDEX: usize = 16 << 10;

/// What to build from a log.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Index {
    /// Everything, or else [`Error::NoMemory`] if it is not small. This takes no lock.
    IfSmall,
    Whole,
    /// No names and no values.
    Extents,
}

/// How much of a log to replay.
pub(crate) struct Replay {
    /// Stop at the first entry from one of these epochs.
    pub skip: Range<Epoch>,
    pub index: Index,
}

impl Replay {
    pub fn all(index: Index) -> Self {
        Self { skip: 0..0, index }
    }

    /// What snapshot `id` sees.
    pub fn until(id: Epoch) -> Self {
        Self {
            skip: id + 1..Epoch::MAX,
            index: Index::Whole,
        }
    }
}

impl Volume {
    /// Reads inode `ino` at `place`, unless it is free, and replays its log. `outdate` gets what
    /// each entry outdated, with that entry's epoch.
    pub fn replay(
        &self,
        ino: u64,
        place: Pair,
        replay: &Replay,
        mut outdate: impl FnMut(Outdated, Epoch),
    ) -> Result<Option<State>> {
        let (store, mut buffer) = (&self.store, [0; 2 * INODE_SIZE]);
        let inode = store.load_copies(place, INODE_SIZE, &mut buffer, Structure::Inode)?;
        if inode.word(STATE, Structure::Inode)? == FREE {
            return Ok(None);
        }
        let checksummed = store.geometry.replicated();
        let decode = |bytes, offset| Some((Birth::decode(bytes, offset, checksummed)?, BIRTH_SIZE));
        let birth = inode.pick(BIRTH as usize, Structure::Inode, decode)?.0;
        let indexing = Some(self.indexing).filter(|_| replay.index != Index::Extents);
        let mut state = self.new_state(ino, place, File::new(birth, indexing));
        if replay.skip.contains(&birth.epoch) {
            // None of its log counts, so damage there must not matter either.
            state.life = Life::Retired;
            return Ok(Some(state));
        }
        let (mut entries, mut turn) = (0u32, None);
        let log = Log::replay(store, &inode, &replay.skip, |entry| {
            if !state.file.admits(entry) {
                return Err(store.metadata_lost(Structure::LogEntry, place.primary));
            }
            entries = entries.wrapping_add(1);
            if entries % ENTRIES_PER_LOOK == 0 && state.file.dram_bytes() > SMALL_INDEX {
                if replay.index == Index::IfSmall {
                    return Err(Error::NoMemory);
                }
                if turn.is_none() && state.charge.bytes() > self.budget.bytes(Share::STEP) {
                    turn = Some(self.budget.loading.write(self.platform()));
                }
                self.charge_for_loading(&mut state)?;
            }
            let outdate = |outdated| outdate(outdated, entry.epoch);
            Ok(state.file.apply(entry, outdate))
        })?;
        state.log = log;
        if let Some(directory) = &mut state.file.directory {
            directory.finish_replay();
        }
        // A file that has handles but no names never leaves the cache, so this one has neither.
        if state.file.links == 0 {
            state.life = Life::Retired;
        }
        state.recharge();
        Ok(Some(state))
    }

    /// The state of a live file with an empty log.
    #[inline]
    pub fn new_state(&self, ino: u64, place: Pair, file: File) -> State {
        let lane = self.store.geometry.lane_and_index(ino).0;
        State::new(place, file, self.budget.charge(lane))
    }

    /// The state of an inode that is not in the cache, with its index if that is small.
    pub(super) fn read_inode_at(&self, ino: u64, place: Pair) -> Result<State> {
        let read = |replay| {
            self.replay(ino, place, &replay, |_, _| {})?
                .ok_or(Error::Stale)
        };
        match read(Replay::all(Index::IfSmall)) {
            Err(Error::NoMemory) => {
                let mut state = read(Replay::until(0))?;
                // Whether it has names is not known until its log has been read.
                state.life = Life::Live;
                state.drop_index();
                Ok(state)
            }
            small => small,
        }
    }

    /// Gives the locked state of an inode its index, if it lacks one.
    #[cold]
    pub fn load_index(&self, inode: &Inode, state: &mut State) -> Result<()> {
        if state.is_indexed || state.life == Life::Free {
            return Ok(());
        }
        let (place, whole) = (state.log.inode, Replay::all(Index::Whole));
        let mut loaded = (self.replay(inode.ino, place, &whole, |_, _| {})?)
            .ok_or_else(|| self.store.metadata_lost(Structure::Inode, place.primary))?;
        if inode.is_orphan() {
            loaded.life = state.life;
        }
        *state = loaded;
        Ok(())
    }

    /// Reads one value from the log of a file or of a view. The caller holds no lock.
    #[cold]
    pub fn read_value(&self, node: &Node, wanted: &[u8]) -> Result<Option<Value>> {
        let view = node.0.view.as_deref();
        let live = view.map_or(&node.0, |view| &view.live);
        let state = live.state.read(self.platform());
        let _pin = self.pin_view(node)?;
        if state.life == Life::Free {
            return Err(Error::Stale);
        }
        let skip = view.map_or(0..0, |view| Replay::until(view.snapshot.id).skip);
        let (store, mut buffer) = (&self.store, [0; 2 * INODE_SIZE]);
        let inode =
            store.load_copies(state.log.inode, INODE_SIZE, &mut buffer, Structure::Inode)?;
        let mut values = Values::default();
        Log::replay(store, &inode, &skip, |entry| match entry.body {
            Body::Value { name, .. } | Body::DropValue { name } if name == wanted => {
                Ok(values.apply(&entry.body, usize::MAX))
            }
            _ => Ok(0),
        })?;
        Ok(values.into_value())
    }
}
