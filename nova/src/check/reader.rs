//! The checker's view of the media: as it would be with pending transactions undone, and with a
//! note taken of each copy that disagrees with the other.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use super::history::View;
use super::problem::{Fault, Finding, Owner, Remedy};
use crate::format::geometry::{Geometry, SystemLog};
use crate::format::inode::TAIL;
use crate::format::journal::{self, RECORD, RECORD_HEADER_SIZE, RETIRED};
use crate::format::superblock::SUPERBLOCK_SIZE;
use crate::format::{PAGE, Pair, word};
use crate::limits::PAGE_SIZE;
use crate::media::LINE;
use crate::{Features, ImageInfo, Media, Result, Structure};

/// Findings beyond these are only counted. A repair meets them in its next round.
const MAX_FINDINGS: usize = 1 << 20;

pub(super) struct Reader<'m> {
    media: &'m dyn Media,
    pub geometry: Geometry,
    /// For each block, the old bytes that pending journal records put back, with their offsets.
    undo: BTreeMap<u64, Vec<(u64, Vec<u8>)>>,
    pub has_checkpoint: bool,
    /// Whom findings are about.
    pub owner: Owner,
    pub findings: Vec<Finding>,
    pub finding_count: u64,
}

/// Both copies of some lines within one page.
pub(super) struct Loaded {
    pub place: Pair,
    /// The primary's bytes, then the replica's if there is one.
    bytes: Vec<u8>,
    length: usize,
}

impl Loaded {
    fn copy(&self, index: usize) -> Option<&[u8]> {
        self.bytes
            .get(index * self.length..(index + 1) * self.length)
    }
}

impl<'m> Reader<'m> {
    pub fn open(media: &'m dyn Media) -> Result<Self> {
        let mut reader = Self {
            media,
            geometry: crate::mount::read_geometry(media)?,
            undo: BTreeMap::new(),
            has_checkpoint: false,
            owner: Owner::Image,
            findings: Vec::new(),
            finding_count: 0,
        };
        (0..reader.geometry.lanes()).for_each(|lane| reader.read_journal(lane));
        reader.has_checkpoint = reader.find_checkpoint();
        reader.check_superblocks();
        Ok(reader)
    }

    /// A reader of the same media, for use once its pending transactions have been undone.
    pub fn settled(&self) -> Self {
        let (undo, findings) = Default::default();
        Self {
            geometry: self.geometry.clone(),
            undo,
            findings,
            ..*self
        }
    }

    pub fn has_pending_transaction(&self) -> bool {
        !self.undo.is_empty()
    }

    pub fn note(&mut self, fault: Fault, remedy: Remedy) {
        self.note_about(self.owner, None, fault, remedy);
    }

    pub fn note_about(&mut self, owner: Owner, view: Option<View>, fault: Fault, remedy: Remedy) {
        self.finding_count += 1;
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(Finding {
                fault,
                owner,
                view,
                remedy,
            });
        }
    }

    /// Notes that a structure of the current owner is beyond use.
    pub fn note_lost(&mut self, what: Structure, offset: u64) {
        let (what, remedy) = match self.owner {
            Owner::Image => (what, Remedy::Recover),
            Owner::System(SystemLog::Checkpoint) => (Structure::Checkpoint, Remedy::Recover),
            // Inode numbers depend on every table before theirs, so a guess would mix files up.
            Owner::System(SystemLog::Layout) => (Structure::InodeTable, Remedy::None),
            Owner::System(SystemLog::Snapshots) | Owner::File(_) => (what, Remedy::Rewrite),
        };
        self.note(Fault::LostMetadata { what, offset }, remedy);
    }

    /// Loads bytes that lie within one block. Returns false if they are poisoned.
    pub fn load(&self, offset: u64, into: &mut [u8]) -> bool {
        let loaded = self.media.load(offset, into).is_ok();
        for (start, old) in self.undo.get(&(offset / PAGE_SIZE)).into_iter().flatten() {
            let from = offset.max(*start);
            let to = (offset + into.len() as u64).min(start + old.len() as u64);
            if let Some(length) = to.checked_sub(from).map(|length| length as usize) {
                into[(from - offset) as usize..][..length]
                    .copy_from_slice(&old[(from - start) as usize..][..length]);
            }
        }
        loaded
    }

    /// Loads whole lines of metadata. A poisoned line is taken from the other copy, or as zeros.
    pub fn load_copies(&mut self, place: Pair, length: usize, what: Structure) -> Loaded {
        debug_assert!(length <= PAGE);
        let mut bytes = vec![0; length * place.copies().count()];
        for (offset, copy) in place.copies().zip(bytes.chunks_mut(length.max(1))) {
            if !self.load(offset, copy) {
                let other = place.copies().find(|&other| other != offset);
                for (at, line) in (0..)
                    .step_by(LINE as usize)
                    .zip(copy.chunks_mut(LINE as usize))
                {
                    self.load_line(offset + at, other.map(|other| other + at), line, what);
                }
            }
        }
        Loaded {
            place,
            bytes,
            length,
        }
    }

    fn load_line(&mut self, offset: u64, other: Option<u64>, line: &mut [u8], what: Structure) {
        if self.load(offset, line) {
            return;
        }
        match other.filter(|&other| self.load(other, line)) {
            Some(other) => self.note_bad_copy(what, other, offset, line.len()),
            None => {
                line.fill(0);
                self.note(
                    Fault::LostMetadata { what, offset },
                    Remedy::Erase { offset },
                );
            }
        }
    }

    fn note_bad_copy(&mut self, what: Structure, good: u64, bad: u64, length: usize) {
        let remedy = Remedy::Copy {
            from: good,
            to: bad,
            length,
        };
        self.note(Fault::BadCopy { what, offset: bad }, remedy);
    }

    /// The structure `at` bytes in, from the primary if that is valid. `decode` gets the bytes from
    /// there on and the primary's offset, and gives the structure and its size.
    pub fn pick<'a, T>(
        &mut self,
        loaded: &'a Loaded,
        at: usize,
        what: Structure,
        decode: impl Fn(&'a [u8], u64, &Geometry) -> Option<(T, usize)>,
    ) -> Option<T> {
        let place = loaded.place.at(at as u64);
        let primary = loaded.copy(0)?.get(at..)?;
        let replica = loaded.copy(1).map_or(primary, |replica| &replica[at..]);
        let Some((found, size)) = decode(primary, place.primary, &self.geometry) else {
            let (found, size) = decode(replica, place.primary, &self.geometry)?;
            self.note_bad_copy(what, place.replica, place.primary, size);
            return Some(found);
        };
        if primary[..size] != replica[..size] {
            self.note_bad_copy(what, place.primary, place.replica, size);
        }
        Some(found)
    }

    pub fn word(&mut self, loaded: &Loaded, at: usize, what: Structure) -> Option<u64> {
        self.pick(loaded, at, what, |bytes, offset, _| {
            Some((decode_word(bytes, offset)?, 8))
        })
    }

    /// As [`word`](Self::word), for one that commits by itself. A crash can fall between the
    /// stores to its two copies, so they may differ if both are valid.
    pub fn commit_word(&mut self, loaded: &Loaded, at: usize, what: Structure) -> Option<u64> {
        let offset = loaded.place.primary + at as u64;
        // A mount steps the journals before it drops the checkpoint.
        let may_differ = !self.has_checkpoint
            || matches!(
                self.owner,
                Owner::Image | Owner::System(SystemLog::Checkpoint)
            );
        match [0, 1].map(|copy| decode_word(&loaded.copy(copy)?[at..], offset)) {
            [Some(primary), Some(_)] if may_differ => Some(primary),
            _ => self.word(loaded, at, what),
        }
    }

    fn superblock_at(&self, offset: u64) -> Option<ImageInfo> {
        let mut bytes = [0; SUPERBLOCK_SIZE];
        self.load(offset, &mut bytes)
            .then(|| ImageInfo::decode(bytes, offset).ok())?
    }

    fn check_superblocks(&mut self) {
        let (Pair { primary, replica }, info) = (self.geometry.superblock(), self.geometry.info);
        for (offset, other) in [(primary, replica), (replica, primary)] {
            let is_sound = self.superblock_at(offset).is_some_and(|copy| {
                copy == info || (!self.has_checkpoint && copy.is_same_but_for_features(&info))
            });
            if !is_sound {
                self.note_bad_copy(Structure::Superblock, other, offset, SUPERBLOCK_SIZE);
            }
        }
    }

    /// Notes if a copy of the superblock fails to declare a feature that is in use.
    pub fn expect_feature(&mut self, feature: Features) {
        let copies = self.geometry.superblock().copies();
        let lacks_it = |copy: ImageInfo| copy != copy.with(feature);
        if copies.filter_map(|at| self.superblock_at(at)).any(lacks_it) {
            let remedy = Remedy::Enable { feature };
            self.note_about(Owner::Image, None, Fault::UndeclaredFeature, remedy);
        }
    }

    fn find_checkpoint(&self) -> bool {
        let tail = self.geometry.system_inode(SystemLog::Checkpoint).at(TAIL);
        let value = |copy| {
            let mut bytes = [0; 8];
            self.load(copy, &mut bytes)
                .then(|| word::decode(bytes, tail.primary))?
        };
        tail.copies().find_map(value).is_some_and(|tail| tail != 0)
    }

    fn read_journal(&mut self, lane: usize) {
        let (place, what) = (self.geometry.journal(lane), Structure::Journal);
        let line = self.load_copies(place, LINE as usize, what);
        let Some(retired) = self.commit_word(&line, RETIRED as usize, what) else {
            return self.note_lost(what, place.primary);
        };
        let record = place.at(RECORD);
        let pending = |copy| self.pending_patches(copy, record.primary, retired);
        let Some(list) = record.copies().find_map(pending) else {
            return;
        };
        let patches = || {
            let patches = journal::patches(&list);
            patches.flat_map(|(place, old)| place.copies().map(move |offset| (offset, old)))
        };
        let end = self.geometry.superblock().replica;
        if !patches().all(|(offset, old)| (PAGE_SIZE..=end - old.len() as u64).contains(&offset)) {
            return self.note_lost(what, record.primary);
        }
        for (offset, old) in patches() {
            for block in offset / PAGE_SIZE..(offset + old.len() as u64).div_ceil(PAGE_SIZE) {
                self.undo
                    .entry(block)
                    .or_default()
                    .push((offset, old.to_vec()));
            }
        }
    }

    fn pending_patches(&self, copy: u64, primary: u64, retired: u64) -> Option<Vec<u8>> {
        let mut header = [0; RECORD_HEADER_SIZE];
        self.media.load(copy, &mut header).ok()?;
        let mut record = vec![0; journal::record_length(&header, journal::next_sequence(retired))?];
        self.media.load(copy, &mut record).ok()?;
        Some(journal::open_record(&record, primary)?.to_vec())
    }
}

fn decode_word(bytes: &[u8], offset: u64) -> Option<u64> {
    word::decode(*bytes.first_chunk()?, offset)
}
