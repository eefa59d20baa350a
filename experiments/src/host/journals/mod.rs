//! The library's own undo journal of fields, one for each lane, beside a shared redo journal of
//! whole blocks. The thesis's JDD replaced the second kind with the first, inside ext4.

mod redo;

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use nova::sim::{Event, LaneJournal, SimMedia};
use nova::{FormatOptions, HostPlatform, Media, Protection};

use self::redo::RedoJournal;
use super::PAGE;
use super::ram::Ram;
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment = Experiment::new(
    "journals",
    "Undo journals of fields beside a redo journal of blocks, on the host",
    run,
);

const MEDIA_SIZE: usize = 32 << 20;
const REDO_SIZE: u64 = 4 << 20;
const FIELD: usize = 16;
/// Each field of a transaction lies in a table of its own, as an inode and a bitmap do.
const TABLE: u64 = 16 * PAGE as u64;
/// The thesis counts six blocks of metadata for an append in ext4.
const FIELD_COUNTS: [usize; 2] = [2, 6];
const UNDO: &str = "undo, fields, per lane";
const REDO: &str = "redo, blocks, shared";

/// An offset, and the bytes to put there.
type Field = (u64, [u8; FIELD]);

/// Formatted media, with a redo journal in its pool and then the tables of each thread.
struct Bench {
    media: Arc<dyn Media>,
    redo_area: Range<u64>,
    /// Each thread's transactions, end to end.
    updates: Vec<Vec<Field>>,
    fields: usize,
}

impl Bench {
    fn new(media: Arc<dyn Media>, threads: usize, fields: usize, count: usize) -> Result<Self> {
        let mut options = FormatOptions::default();
        options.protection = Protection::None;
        nova::format(media.clone(), Arc::new(HostPlatform), &options)?;
        let start = LaneJournal::open(media.clone(), 0)?.area().start;
        let (tables, mut random) = (start + REDO_SIZE, fastrand::Rng::with_seed(1));
        let updates = (0..threads).map(|thread| {
            let field = |step: usize| {
                let table = tables + (thread * fields + step % fields) as u64 * TABLE;
                let offset = table + random.u64(..TABLE / FIELD as u64) * FIELD as u64;
                (offset, random.u128(..).to_le_bytes())
            };
            (0..count * fields).map(field).collect()
        });
        let bench = Self {
            updates: updates.collect(),
            redo_area: start..tables,
            media,
            fields,
        };
        for offset in (start..bench.tables().end).step_by(PAGE) {
            bench.media.stream(offset, &[0; PAGE]);
        }
        bench.media.fence();
        Ok(bench)
    }

    fn tables(&self) -> Range<u64> {
        let start = self.redo_area.end;
        start..start + (self.updates.len() * self.fields) as u64 * TABLE
    }

    fn open_redo(&self) -> Result<RedoJournal> {
        RedoJournal::open(self.media.clone(), self.redo_area.clone())
    }

    /// Commits every thread's transactions at once, and returns the nanoseconds that it took.
    fn commit_all(&self, series: &str) -> Result<f64> {
        let shared = &Mutex::new(self.open_redo()?);
        let lanes = (0..self.updates.len()).map(|lane| LaneJournal::open(self.media.clone(), lane));
        let lanes = lanes.collect::<nova::Result<Vec<_>>>()?;
        let work = |mut lane: LaneJournal, updates: &[Field]| {
            let mut transactions = updates.chunks(self.fields);
            transactions.try_for_each(|fields| match series {
                UNDO => Ok(lane.commit(fields)?),
                _ => shared.lock().expect("no commit panics").commit(fields),
            })
        };
        let start = Instant::now();
        thread::scope(|scope| {
            let spawn = |(lane, updates)| scope.spawn(move || work(lane, updates));
            let updates = self.updates.iter().map(Vec::as_slice);
            let threads = Vec::from_iter(lanes.into_iter().zip(updates).map(spawn));
            let mut threads = threads.into_iter();
            threads.try_for_each(|thread| thread.join().expect("no commit panics"))
        })?;
        Ok(start.elapsed().as_nanos() as f64)
    }

    /// Recovers both journals, as after a crash, and looks for every update at its home.
    fn check(&self) -> Result<()> {
        self.open_redo()?;
        for lane in 0..self.updates.len() {
            LaneJournal::open(self.media.clone(), lane)?;
        }
        let Range { start, end } = self.tables();
        let mut expected = vec![0; (end - start) as usize];
        for (offset, bytes) in self.updates.iter().flatten() {
            expected[(offset - start) as usize..][..FIELD].copy_from_slice(bytes);
        }
        for (offset, block) in (start..).step_by(PAGE).zip(expected.chunks(PAGE)) {
            let found = redo::load(&*self.media, offset)?;
            ensure!(*found == *block, "the block at {offset:#x} is wrong");
        }
        Ok(())
    }
}

/// The bytes stored for one transaction, by the simulator's record, with its share of checkpoints.
fn bytes_stored(series: &str, fields: usize, count: usize) -> Result<f64> {
    let media = SimMedia::new(MEDIA_SIZE as u64);
    let bench = Bench::new(media.clone(), 1, fields, count)?;
    let (mut redo, mut undo) = (bench.open_redo()?, LaneJournal::open(media.clone(), 0)?);
    let mut total = 0;
    for fields in bench.updates[0].chunks(fields) {
        let (outcome, recording) = media.record(|| match series {
            UNDO => Ok(undo.commit(fields)?),
            _ => redo.commit(fields),
        });
        outcome?;
        for event in recording.events {
            if let Event::Store(bytes) | Event::Stream(bytes) = event {
                total += bytes.end - bytes.start;
            }
        }
    }
    bench.check()?;
    Ok(total as f64 / count as f64)
}

fn run(lab: &Lab) -> Result<Findings> {
    let (count, counted, rounds) = lab.scale((20_000, 2000, 5), (200, 20, 1));
    let method = format!(
        "A transaction changes fields of {FIELD} bytes, each in another block. The undo journal is \
         the library's. The redo journal is a model of JBD2, of {} MiB, that commits each \
         transaction alone.",
        REDO_SIZE >> 20
    );
    let title = "Time for one transaction";
    let mut times = Figure::new("journals", title, "transaction", "ns").method(format!(
        "{method} Wall time over all threads' transactions; {rounds} rounds of {count} a thread."
    ));
    let title = "Bytes stored for one transaction";
    let mut bytes = Figure::new("journals-bytes", title, "transaction", "bytes").method(format!(
        "{method} The mean of {counted}, with the stores to the fields' homes."
    ));
    let ram = Ram::new(MEDIA_SIZE)?;
    let group = |fields, threads| match threads {
        1 => format!("{fields} fields"),
        _ => format!("{fields} fields, {threads} threads"),
    };
    for fields in FIELD_COUNTS {
        for series in [UNDO, REDO] {
            let stored = bytes_stored(series, fields, counted)?;
            bytes.add(group(fields, 1), series, stored);
            for threads in [1, 2].repeat(rounds) {
                let bench = Bench::new(ram.shared(), threads, fields, count)?;
                let time = bench.commit_all(series)? / (threads * count) as f64;
                bench.check()?;
                times.add(group(fields, threads), series, time);
            }
        }
    }
    let claim = Claim::thesis(
        "figure 5.5",
        "undo journal's speed over the redo journal's: ours for a bare commit, the thesis's for whole writes in ext4",
        3.7..,
        "×",
        times.ratio(&group(6, 1), REDO, UNDO),
    );
    Ok(Findings::new([times, bytes], [claim]))
}
