//! A hash table and a skip list that live in a mapped file, each beside the same code in DRAM with
//! a log of its puts. They use the page table that the library's faults grant, as a client would.

#[cfg(test)]
mod crashes;
mod hash_table;
mod region;
mod skip_list;

use std::sync::Arc;

use anyhow::{Result, ensure};
use nova::{
    Error, FallocateMode, FileSystem, Follow, Media, MountOptions, NewFile, Node, Protection,
};

use self::hash_table::HashTable;
use self::region::{Pinned, Region};
use self::skip_list::SkipList;
use super::ram::Ram;
use super::{ROOT, cpu_time};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "structures",
    "A persistent hash table and skip list beside DRAM with a log, on the host",
    run,
);

/// Where the parts of an entry are. A record of the log is an entry without its link.
const KEY: u64 = 0;
const VALUE: u64 = 8;
const NEXT: u64 = 120;
const ENTRY: u64 = 128;
const RECORD: usize = NEXT as usize;

type Value = [u8; (NEXT - VALUE) as usize];

/// A map whose every put is atomic and durable, if its region is.
trait Index: Sized {
    const NAME: &str;

    /// The bytes of a region with this many slots. A put needs a free one, even to replace a value.
    fn size(slots: u64) -> u64;
    /// Recovers what the region holds. Zeros are an empty map.
    fn open(region: Region, slots: u64) -> Result<Self>;
    fn put(&mut self, key: u64, value: &Value) -> Result<()>;
    fn get(&self, key: u64) -> Result<Option<Value>>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Design {
    Mapped,
    Logged,
    Volatile,
}

const MAPPED: &str = "in a mapped file";
const LOGGED: &str = "in DRAM, with a log";
const DESIGNS: [(Design, &str); 3] = [
    (Design::Mapped, MAPPED),
    (Design::Logged, LOGGED),
    (Design::Volatile, "in DRAM, not durable"),
];

struct Store<I> {
    index: I,
    file: Node,
    design: Design,
    fs: FileSystem,
}

impl<I: Index> Store<I> {
    /// Mounts the media, and recovers the store on it or makes an empty one.
    fn open(media: Arc<dyn Media>, design: Design, slots: u64) -> Result<Self> {
        let mut options = MountOptions::default();
        options.mapper = Some(Arc::new(Pinned));
        let fs = FileSystem::mount(media.clone(), Arc::new(nova::HostPlatform), &options)?;
        let file = match fs.lookup(fs.root(), b"store", Follow::No, ROOT) {
            Err(Error::NotFound) => fs.create(fs.root(), b"store", NewFile::File, 0o644, ROOT),
            found => found,
        }?;
        let region = match design {
            Design::Mapped => {
                fs.fallocate(&file, FallocateMode::Allocate, 0, I::size(slots), ROOT)?;
                Region::map(&fs, media, &file)?
            }
            _ => Region::in_dram(I::size(slots))?,
        };
        let mut store = Self {
            index: I::open(region, slots)?,
            file,
            design,
            fs,
        };
        if design == Design::Logged {
            store.replay()?;
        }
        Ok(store)
    }

    /// An append is atomic, so no record is torn and none needs a checksum.
    fn replay(&mut self) -> Result<()> {
        let (mut buffer, mut offset) = (vec![0; 512 * RECORD], 0);
        while let length @ 1.. = self.fs.read(&self.file, offset, &mut buffer)? {
            ensure!(length % RECORD == 0, "the log ends in part of a record");
            for (key, value) in buffer[..length].chunks(RECORD).map(|all| all.split_at(8)) {
                self.index
                    .put(u64::from_le_bytes(key.try_into()?), value.try_into()?)?;
            }
            offset += length as u64;
        }
        Ok(())
    }

    fn put(&mut self, key: u64, value: &Value) -> Result<()> {
        if self.design == Design::Logged {
            let mut record = [0; RECORD];
            record[..8].copy_from_slice(&key.to_le_bytes());
            record[8..].copy_from_slice(value);
            self.fs.append(&self.file, &record, ROOT)?;
        }
        self.index.put(key, value)
    }

    /// Compares keys from 0 up with the number of the put that should have set each.
    fn holds(&self, puts: &[Option<u64>]) -> Result<bool> {
        for (key, put) in (0..).zip(puts) {
            if self.index.get(key)? != put.map(value_of) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// SplitMix64's output function.
fn scramble(key: u64) -> u64 {
    let mixed = key.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

fn value_of(put: u64) -> Value {
    let mut value = [0; _];
    value.as_chunks_mut().0.fill(scramble(put).to_le_bytes());
    value
}

fn run(lab: &Lab) -> Result<Findings> {
    let (keys, rounds) = lab.scale((100_000, 5), (500, 1));
    let method = format!(
        "Protection none; CPU time; {rounds} rounds of {keys} puts of {} bytes, to random keys \
         among as many. The log is appended to by a call of the library, with no trip to a service. \
         The mapped file is allocated and faulted in before the timing; the log grows during it.",
        size_of::<Value>()
    );
    let title = "Time for one put";
    let puts = Figure::new("structures", title, "structure", "ns").method(&method);
    let title = "Mounting and recovering the structure after a crash";
    let recovery = Figure::new("structures-recovery", title, "structure", "ms").method(method);
    let (mut figures, ram) = ([puts, recovery], Ram::new(lab.scale(128 << 20, 32 << 20))?);
    for design in DESIGNS.repeat(rounds) {
        measure::<HashTable>(&ram, design, keys, &mut figures)?;
        measure::<SkipList>(&ram, design, keys, &mut figures)?;
    }
    let claims = [
        ("figure 5.3", HashTable::NAME, "Redis", 1.17),
        ("figure 5.4", SkipList::NAME, "RocksDB", 1.19),
    ]
    .map(|(place, name, engine, least)| {
        let what =
            format!("{name}: speed over DRAM with a log: ours alone, the thesis's in {engine}");
        Claim::thesis(
            place,
            what,
            least..,
            "×",
            figures[0].ratio(name, LOGGED, MAPPED),
        )
    });
    Ok(Findings::new(figures, claims))
}

fn measure<I: Index>(
    ram: &Ram,
    (design, series): (Design, &str),
    keys: u64,
    [puts, recovery]: &mut [Figure; 2],
) -> Result<()> {
    let key_of = |put| scramble(put) % keys;
    let mut expected = vec![None; keys as usize];
    (0..keys).for_each(|put| expected[key_of(put) as usize] = Some(put));
    let open = || Store::<I>::open(ram.shared(), design, keys + 1);

    ram.format(Protection::None)?;
    let mut store = open()?;
    let time = cpu_time(|| (0..keys).try_for_each(|put| store.put(key_of(put), &value_of(put))))?;
    ensure!(store.holds(&expected)?, "the {} is wrong", I::NAME);
    puts.add(I::NAME, series, time / keys as f64);

    // With no unmount, the next mount recovers.
    drop(store);
    if design != Design::Volatile {
        let mut recovered = None;
        let time = cpu_time(|| open().map(|store| recovered = Some(store)))?;
        let is_right = recovered.map_or(Ok(false), |store| store.holds(&expected))?;
        ensure!(is_right, "the recovered {} is wrong", I::NAME);
        recovery.add(I::NAME, series, time / 1e6);
    }
    Ok(())
}
