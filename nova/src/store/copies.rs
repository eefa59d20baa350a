//! Reading metadata: load both copies, believe one that is valid, and repair the other.

use super::Store;
use crate::format::geometry::Geometry;
use crate::format::{Pair, word};
use crate::media::LINE;
use crate::{Error, Result, Structure};

/// Both copies of some whole lines of metadata, in DRAM.
pub(crate) struct Copies<'a> {
    store: &'a Store,
    place: Pair,
    primary: &'a [u8],
    /// The same as `primary` if there is only one copy.
    replica: &'a [u8],
}

impl Store {
    /// Loads `length` bytes at `place`, which starts a line, into `buffer`. It has room for two copies.
    pub fn load_copies<'a>(
        &'a self,
        place: Pair,
        length: usize,
        buffer: &'a mut [u8],
        what: Structure,
    ) -> Result<Copies<'a>> {
        let (primary, replica) = buffer[..2 * length].split_at_mut(length);
        self.load_around_poison(
            place.primary,
            place.has_replica().then_some(place.replica),
            primary,
            what,
        )?;
        if place.has_replica() {
            self.load_around_poison(place.replica, Some(place.primary), replica, what)?;
        }
        let replica = if place.has_replica() {
            &*replica
        } else {
            &*primary
        };
        Ok(Copies {
            store: self,
            place,
            primary,
            replica,
        })
    }

    /// Reads the word at the start of a line.
    pub fn read_word(&self, place: Pair, what: Structure) -> Result<u64> {
        let mut buffer = [0; 2 * LINE as usize];
        self.load_copies(place, LINE as usize, &mut buffer, what)?
            .word(0, what)
    }

    /// Loads one copy, first mending its poisoned lines from the copy at `other`.
    fn load_around_poison(
        &self,
        offset: u64,
        other: Option<u64>,
        into: &mut [u8],
        what: Structure,
    ) -> Result<()> {
        if self.media.load(offset, into).is_ok() {
            return Ok(());
        }
        for (at, line) in (0..)
            .step_by(LINE as usize)
            .zip(into.chunks_mut(LINE as usize))
        {
            if self.media.load(offset + at, line).is_err() {
                if other.is_none_or(|other| self.media.load(other + at, line).is_err()) {
                    return Err(self.metadata_lost(what, offset + at));
                }
                self.repair(offset + at, line);
                self.tallies.metadata_repaired.add(1);
            }
        }
        Ok(())
    }

    /// Durably puts the right bytes back.
    #[cold]
    pub fn repair(&self, offset: u64, bytes: &[u8]) {
        let _window = self.open_window();
        self.media.clear_poison(offset, bytes.len() as u64);
        self.write_durably(offset, bytes);
    }

    #[cold]
    pub fn metadata_lost(&self, what: Structure, offset: u64) -> Error {
        self.tallies.metadata_lost.add(1);
        what.damaged_at(offset)
    }
}

impl<'a> Copies<'a> {
    /// The structure `at` bytes in. `decode` gets the bytes from there on and the primary's
    /// offset, and gives the structure and its size if it is valid.
    #[inline(always)]
    pub fn pick<T>(
        &self,
        at: usize,
        what: Structure,
        decode: impl Fn(&'a [u8], u64) -> Option<(T, usize)> + Copy,
    ) -> Result<(T, usize)> {
        let (primary, replica) = (&self.primary[at..], &self.replica[at..]);
        match decode(primary, self.place.primary + at as u64) {
            Some((found, size))
                if !self.place.has_replica() || primary[..size] == replica[..size] =>
            {
                Ok((found, size))
            }
            _ => self.pick_and_repair(at, what, decode),
        }
    }

    #[cold]
    fn pick_and_repair<T>(
        &self,
        at: usize,
        what: Structure,
        decode: impl Fn(&'a [u8], u64) -> Option<(T, usize)>,
    ) -> Result<(T, usize)> {
        let place = self.place.at(at as u64);
        let (primary, replica) = (&self.primary[at..], &self.replica[at..]);
        let [first, second] = [primary, replica].map(|copy| decode(copy, place.primary));
        // Two valid copies differ after a crash between their stores. That is no damage.
        let damaged = first.is_none() || second.is_none();
        let (found, good, stale) = match (first, second) {
            (Some(found), _) => (found, primary, place.replica),
            (None, Some(found)) => (found, replica, place.primary),
            (None, None) => return Err(self.store.metadata_lost(what, place.primary)),
        };
        self.store.repair(stale, &good[..found.1]);
        self.store.tallies.metadata_repaired.add(damaged.into());
        Ok(found)
    }

    pub fn word(&self, at: u64, what: Structure) -> Result<u64> {
        let decode = |bytes: &[u8], offset| Some((word::decode(*bytes.first_chunk()?, offset)?, 8));
        Ok(self.pick(at as usize, what, decode)?.0)
    }

    /// The log page that the link `at` bytes in leads to.
    pub fn link(&self, at: u64) -> Result<Pair> {
        let what = Structure::LogChain;
        let target =
            self.geometry()
                .pair_of_blocks(self.word(at, what)?, self.word(at + 8, what)?, 1);
        target.ok_or_else(|| self.store.metadata_lost(what, self.place.primary + at))
    }

    pub fn geometry(&self) -> &'a Geometry {
        &self.store.geometry
    }

    pub fn place(&self) -> Pair {
        self.place
    }
}
