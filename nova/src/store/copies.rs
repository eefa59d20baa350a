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
    /// Loads `length` bytes at `place`, which starts a line, into a buffer for each copy.
    pub fn load_copies<'a, const N: usize>(
        &'a self,
        place: Pair,
        length: usize,
        [primary, replica]: &'a mut [[u8; N]; 2],
        what: Structure,
    ) -> Result<Copies<'a>> {
        let (primary, replica) = (&mut primary[..length], &mut replica[..length]);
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
        let mut buffers = [[0; LINE as usize]; 2];
        self.load_copies(place, LINE as usize, &mut buffers, what)?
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
    #[inline]
    pub fn pick<T>(
        &self,
        at: usize,
        what: Structure,
        decode: impl Fn(&'a [u8], u64) -> Option<(T, usize)>,
    ) -> Result<(T, usize)> {
        let place = self.place.at(at as u64);
        let (primary, replica) = (&self.primary[at..], &self.replica[at..]);
        if let Some((found, size)) = decode(primary, place.primary) {
            if place.has_replica() && primary[..size] != replica[..size] {
                // Two valid copies differ after a crash between their stores. That is no damage.
                let damaged = decode(replica, place.primary).is_none();
                self.store.repair(place.replica, &primary[..size]);
                self.store.tallies.metadata_repaired.add(damaged.into());
            }
            return Ok((found, size));
        }
        let (found, size) = decode(replica, place.primary)
            .ok_or_else(|| self.store.metadata_lost(what, place.primary))?;
        self.store.repair(place.primary, &replica[..size]);
        self.store.tallies.metadata_repaired.add(1);
        Ok((found, size))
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
