//! The stores that a repair makes. They go through the same journal, allocator and appender as a
//! mounted file system's, so they are as safe in a crash.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use crate::budget::Budget;
use crate::check::history::admits;
use crate::check::log::Walk;
use crate::check::problem::{Finding, Owner, Remedy};
use crate::check::reader::Reader;
use crate::check::scan::Scan;
use crate::checksum::STRIP;
use crate::format::entry::{Body, Entry};
use crate::format::geometry::{Geometry, SystemLog};
use crate::format::inode::{BIRTH, Birth, FREE, HEAD, IN_USE, INODE_SIZE, STATE, TAIL};
use crate::format::log_page::encode_link;
use crate::format::{Epoch, FIRST_EPOCH, PAGE, Pair, word};
use crate::limits::PAGE_SIZE;
use crate::log::Appender;
use crate::media::LINE;
use crate::space::range_set::RangeSet;
use crate::space::{Priority, Space, blocks_of};
use crate::store::Store;
use crate::store::journal::Journal;
use crate::{Error, Media, Platform, Result, Structure};

/// Changes an image according to one scan of it. Each log may be replaced only once.
pub(in crate::check) struct Surgeon<'a> {
    pub scan: &'a Scan<'a>,
    pub store: Store,
    pub space: Space,
    journal: Journal,
    reader: Reader<'a>,
}

impl<'a> Surgeon<'a> {
    /// Marks the image as needing recovery, and settles its journals.
    pub fn begin(
        scan: &'a Scan,
        media: Arc<dyn Media>,
        platform: Arc<dyn Platform>,
    ) -> Result<Self> {
        let store = Store::new(media, platform, scan.reader.geometry.clone(), false);
        // A file that seems to have no links may yet turn out to have a name.
        let unlimited = Budget::new(u64::MAX, store.geometry.lanes());
        let (space, mut free) = (
            Space::new(&store.geometry, &unlimited, false),
            scan.untaken_blocks(),
        );
        scan.contents
            .data
            .iter()
            .for_each(|data| free.remove(&data.block_range()));
        let cut = scan.cut_pages.iter().flat_map(|&page| blocks_of(page, 1));
        cut.for_each(|blocks| free.remove(&blocks));
        for (&block, &lost) in &scan.bad_blocks {
            store.note_bad_block(block, lost);
        }
        free.iter().for_each(|blocks| space.free(&store, blocks));
        if scan.reader.has_checkpoint {
            // Damage would stop a recovery. So without room, the image keeps its means to mount.
            let take = |_| space.allocate_log_page(&store, 0, Priority::Critical);
            let pages: Vec<_> = (0..longest_rewrite(scan))
                .map(take)
                .collect::<Result<_>>()?;
            for page in pages {
                space.free_log_page(&store, page);
            }
        }

        let checkpoint = store.geometry.system_inode(SystemLog::Checkpoint);
        checkpoint
            .copies()
            .for_each(|copy| store.media.clear_poison(copy, LINE));
        store.set_word(checkpoint.at(TAIL), 0);
        let mut journal = open_journal(&store, 0)?;
        for lane in 1..store.geometry.lanes() {
            journal = open_journal(&store, lane)?;
        }

        Ok(Self {
            scan,
            store,
            space,
            journal,
            reader: scan.reader.settled(),
        })
    }

    pub fn copy(&self, from: u64, to: u64, length: usize) {
        let mut bytes = vec![0; length];
        if self.reader.load(from, &mut bytes) {
            self.store.repair(to, &bytes);
        }
    }

    pub fn erase_line(&self, offset: u64) {
        self.store.repair(offset, &[0; LINE as usize]);
    }

    pub fn blank_lines(&self, lines: &[(Pair, Epoch)]) {
        for &(place, epoch) in lines {
            let (stamp, mut line) = (self.scan.entry_in(0, Body::Stamp), [0; LINE as usize]);
            let checksummed = self.store.geometry.replicated();
            Entry { epoch, ..stamp }.encode(&mut line, place.primary, checksummed);
            place
                .copies()
                .for_each(|copy| self.store.repair(copy, &line));
        }
    }

    /// The data is durable before its checksums change, so a crash blesses no damage.
    pub fn mend_page(&self, block: u64) {
        let mut page = [0; PAGE];
        self.reader.salvage_page(block, &mut page);
        self.store.repair(block * PAGE_SIZE, &page);
        let geometry = &self.store.geometry;
        self.store
            .media
            .clear_poison(geometry.parity(block), STRIP as u64);
        geometry
            .checksums(block)
            .copies()
            .for_each(|copy| self.store.media.clear_poison(copy, 1));
        // The mount that ends every repair has the fence for this.
        self.store.write_data(block, &page);
    }

    pub fn free_inode(&self, ino: u64) -> Result<()> {
        self.store
            .set_word(self.place_of(Owner::File(ino))?.at(STATE), FREE);
        Ok(())
    }

    /// Replaces a log with `entries`, put in order of epoch.
    pub fn replace_log(&mut self, owner: Owner, mut entries: Vec<Entry>) -> Result<()> {
        entries.sort_by_key(|entry| entry.epoch);
        self.install(self.place_of(owner)?, self.birth_of(owner), &entries)?;
        self.pages_of(owner)
            .iter()
            .for_each(|&page| self.space.free_log_page(&self.store, page));
        Ok(())
    }

    /// Writes a new log, and then the inode that leads to it.
    pub fn install(&mut self, place: Pair, birth: Option<Birth>, entries: &[Entry]) -> Result<()> {
        let mut log = Appender::detached(&self.store, &self.space, 0, Priority::Critical);
        entries.iter().try_for_each(|entry| log.push(entry))?;
        let (mut old, mut new) = ([0; INODE_SIZE], [0; INODE_SIZE]);
        if !self.reader.load(place.primary, &mut old) {
            return Err(Structure::Inode.damaged_at(place.primary));
        }
        let mut put =
            |at: u64, bytes: &[u8]| new[at as usize..][..bytes.len()].copy_from_slice(bytes);
        put(STATE, &word::encode(IN_USE, place.primary + STATE));
        put(TAIL, &word::encode(log.tail(), place.primary + TAIL));
        put(
            HEAD,
            &encode_link(log.keep_pages().unwrap_or_default(), place.at(HEAD)),
        );
        if let Some(birth) = birth {
            put(
                BIRTH,
                &birth.encode(place.primary + BIRTH, self.store.geometry.replicated()),
            );
        }
        self.journal.update(place, &old, &new);
        // Commit point.
        self.journal.commit(&self.store);
        self.store.check_media()
    }

    pub fn place_of(&self, owner: Owner) -> Result<Pair> {
        match owner {
            Owner::File(ino) => self.scan.place_of(ino).ok_or(Error::Stale),
            Owner::System(log) => Ok(self.store.geometry.system_inode(log)),
            Owner::Image => Err(Error::Stale),
        }
    }

    fn birth_of(&self, owner: Owner) -> Option<Birth> {
        let Owner::File(ino) = owner else { return None };
        Some(self.scan.files.get(&ino)?.birth)
    }

    fn pages_of(&self, owner: Owner) -> &'a [Pair] {
        let pages = match owner {
            Owner::File(ino) => self.scan.files.get(&ino).map(|file| &file.log_pages),
            Owner::System(log) => self.scan.system_pages.get(&log),
            Owner::Image => None,
        };
        pages.map_or(&[], Vec::as_slice)
    }

    /// The entries that the scan read, from the very pages that it read them in.
    pub fn read_log(&mut self, owner: Owner) -> Result<Salvaged> {
        let (place, mut others) = (self.place_of(owner)?, RangeSet::default());
        others.insert(self.store.geometry.pool.clone());
        self.pages_of(owner)
            .iter()
            .flat_map(|&page| blocks_of(page, 1))
            .for_each(|blocks| others.remove(&blocks));
        let birth = self.birth_of(owner);
        let belongs = |body: &Body| match birth {
            Some(birth) => admits(birth.kind, body),
            None if owner == Owner::System(SystemLog::Layout) => true,
            None => matches!(
                body,
                Body::Stamp | Body::Snapshot { .. } | Body::DropSnapshots { .. }
            ),
        };
        let mut walk = match birth {
            Some(birth) => Walk::new(&mut others, self.scan.rolled_back.clone(), birth.epoch),
            None => Walk::new(&mut others, 0..0, FIRST_EPOCH),
        };
        let (inode, mut entries) = (
            self.reader.load_copies(place, INODE_SIZE, Structure::Inode),
            Vec::new(),
        );
        walk.run(&mut self.reader, &inode, 0, &mut |entry, _| {
            let mut bytes = vec![0; entry.size()];
            entry.encode(&mut bytes, 0, true);
            entries.extend(belongs(&entry.body).then_some(bytes));
            true
        });
        Ok(Salvaged {
            encoded: entries,
            geometry: self.store.geometry.clone(),
        })
    }
}

/// A log's entries, in DRAM.
pub(in crate::check) struct Salvaged {
    encoded: Vec<Vec<u8>>,
    geometry: Geometry,
}

impl Salvaged {
    pub fn entries(&self) -> Vec<Entry<'_>> {
        self.encoded
            .iter()
            .filter_map(|bytes| Entry::decode(bytes, 0, &self.geometry))
            .collect()
    }
}

/// The pages that the longest of the logs to be written afresh may take.
fn longest_rewrite(scan: &Scan) -> usize {
    let pages = |found: &Finding| {
        let ino = match (&found.remedy, found.owner) {
            (&Remedy::Unbind { directory, .. }, _) => directory,
            (Remedy::Rewrite | Remedy::Remap { .. } | Remedy::Relink, Owner::File(ino)) => ino,
            _ => return None,
        };
        Some(scan.files.get(&ino)?.log_pages.len() + 1)
    };
    let findings = scan.reader.findings.iter();
    findings.filter_map(pages).max().unwrap_or(0)
}

/// Undoes a lane's pending transaction, or starts its journal afresh if it cannot be read.
fn open_journal(store: &Store, lane: usize) -> Result<Journal> {
    Journal::recover(store, lane, false).or_else(|_| {
        let place = store.geometry.journal(lane);
        place
            .copies()
            .for_each(|copy| store.media.clear_poison(copy, 2 * LINE));
        Journal::format(store, lane);
        Journal::recover(store, lane, false)
    })
}
