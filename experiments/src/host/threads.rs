//! How much more two threads get done than one, on files of their own and on a shared one.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use nova::{FileSystem, Follow, Media, NewFile, Node, Protection};

use super::ram::Ram;
use super::{PAGE, Page, ROOT, scattered};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};

pub const EXPERIMENT: Experiment =
    Experiment::new("threads", "Two threads beside one, on the host", run);

const SERIES: [&str; 2] = ["1 thread", "2 threads"];

/// It starts as the shared file's first contents do, since readers check that byte.
static REWRITTEN: Page = {
    let mut page = Page([2; PAGE]);
    page.0[0] = 1;
    page
};

type Step = fn(&mut Worker, usize) -> Result<()>;

/// Each load, whether it has a target, and one step of it. They run in this order, over and over.
const LOADS: [(&str, bool, Step); 8] = [
    ("private create", true, |worker, step| {
        worker.atomic.fs.create(
            &worker.directory,
            &worker.names[step],
            NewFile::File,
            0o644,
            ROOT,
        )?;
        Ok(())
    }),
    ("private unlink", true, |worker, step| {
        Ok(worker
            .atomic
            .fs
            .unlink(&worker.directory, &worker.names[step], ROOT)?)
    }),
    ("private append", true, |worker, step| {
        let size = worker
            .atomic
            .fs
            .append(&worker.private, &worker.page.0, ROOT)?;
        ensure!(
            size == ((step + 1) * PAGE) as u64,
            "a file has the wrong size"
        );
        Ok(())
    }),
    ("private truncate", true, |worker, step| {
        let size = (worker.steps() - 1 - step) * PAGE;
        Ok(worker
            .atomic
            .fs
            .truncate(&worker.private, size as u64, ROOT)?)
    }),
    ("shared read", true, |worker, step| {
        let Shared { fs, file } = worker.atomic;
        let offset = scattered(step + worker.index * worker.steps(), 2 * worker.steps()) * PAGE;
        worker.page.0[0] = 0;
        fs.read(file, offset as u64, &mut worker.page.0)?;
        ensure!(worker.page.0[0] == 1, "a read gave the wrong bytes");
        Ok(())
    }),
    ("disjoint overwrite, relaxed", true, |worker, step| {
        worker.overwrite(worker.relaxed, step)
    }),
    ("disjoint overwrite, atomic", false, |worker, step| {
        worker.overwrite(worker.atomic, step)
    }),
    ("bare copy, no file system", false, |worker, step| {
        worker
            .bare
            .media()
            .stream(worker.own_offset(step), &worker.page.0);
        worker.bare.media().fence();
        Ok(())
    }),
];

/// A file system, and a file with a half for each thread.
struct Shared {
    fs: FileSystem,
    file: Node,
}

struct Worker<'a> {
    index: usize,
    atomic: &'a Shared,
    relaxed: &'a Shared,
    bare: &'a Ram,
    directory: Node,
    private: Node,
    names: Vec<Vec<u8>>,
    page: Page,
}

fn run(lab: &Lab) -> Result<Findings> {
    let (steps, passes, turns) = lab.scale((16_384, 5, 5), (256, 2, 1));
    let mut figure = Figure::new(
        "threads",
        "Throughput of one thread and of two",
        "load",
        "million operations a second",
    )
    .method(format!(
        "Protection none; wall time; 4 KiB at a time; {} samples of {steps} steps a thread. The \
         bare copy shows how far this machine lets two threads go.",
        passes * turns
    ));
    // A lane's share of the space, an eighth, holds all that its thread writes.
    let size = (32 << 20) + 20 * steps * PAGE;
    let (atomic, relaxed, bare) = (
        Ram::new(size)?,
        Ram::new((32 << 20) + 2 * steps * PAGE)?,
        Ram::new(2 * steps * PAGE)?,
    );
    for threads in [1, 2].repeat(turns) {
        let shared = [
            Shared::new(&atomic, "", steps)?,
            Shared::new(&relaxed, "relaxed", steps)?,
        ];
        let barrier = Barrier::new(threads);
        let work = |index| {
            take_turns(
                Worker::new(index, &shared, &bare, steps),
                passes + 1,
                &barrier,
            )
        };
        let spans = thread::scope(|scope| {
            let workers =
                Vec::from_iter((0..threads).map(|index| scope.spawn(move || work(index))));
            workers
                .into_iter()
                .map(|worker| worker.join().expect("panics are caught"))
                .collect::<Result<Vec<_>>>()
        })?;
        // The first pass grows the tables.
        for (at, (load, ..)) in LOADS
            .iter()
            .cycle()
            .enumerate()
            .take(spans[0].len())
            .skip(LOADS.len())
        {
            let (start, end) = spans
                .iter()
                .map(|spans| spans[at])
                .fold(spans[0][at], |all, one| {
                    (all.0.min(one.0), all.1.max(one.1))
                });
            figure.add(
                load,
                SERIES[threads - 1],
                (threads * steps) as f64 / (end - start).as_secs_f64() / 1e6,
            );
        }
    }

    let claim = |load| {
        Claim::target(
            format!("{load}: two threads over one"),
            1.8..,
            "×",
            figure.ratio(load, SERIES[1], SERIES[0]),
        )
    };
    let claims = Vec::from_iter(LOADS.iter().filter(|load| load.1).map(|load| claim(load.0)));
    Ok(Findings::new([figure], claims))
}

/// When each load started and ended. A thread that fails still meets the other at the barrier.
fn take_turns(
    worker: Result<Worker>,
    passes: usize,
    barrier: &Barrier,
) -> Result<Vec<(Instant, Instant)>> {
    let (mut worker, mut spans) = (worker, Vec::new());
    for (load, _, step) in LOADS.iter().cycle().take(passes * LOADS.len()) {
        barrier.wait();
        worker = worker.and_then(|mut worker| {
            let start = Instant::now();
            let all = AssertUnwindSafe(|| {
                (0..worker.steps()).try_for_each(|index| step(&mut worker, index))
            });
            panic::catch_unwind(all).map_err(|_| anyhow!("{load} panicked"))??;
            spans.push((start, Instant::now()));
            Ok(worker)
        });
    }
    worker?.check().map(|()| spans)
}

impl Shared {
    fn new(ram: &Ram, mount_options: &str, steps: usize) -> Result<Self> {
        ram.format(Protection::None)?;
        let fs = ram.mount(&mount_options.parse()?)?;
        let file = fs.create(fs.root(), b"shared", NewFile::File, 0o644, ROOT)?;
        (0..2 * steps).try_for_each(|_| fs.append(&file, &[1; PAGE], ROOT).map(drop))?;
        Ok(Self { fs, file })
    }
}

impl<'a> Worker<'a> {
    fn new(
        index: usize,
        [atomic, relaxed]: &'a [Shared; 2],
        bare: &'a Ram,
        steps: usize,
    ) -> Result<Self> {
        let (fs, name) = (&atomic.fs, |number: usize| number.to_string().into_bytes());
        let directory = fs.create(fs.root(), &name(index), NewFile::Directory, 0o755, ROOT)?;
        let private = fs.create(&directory, b"private", NewFile::File, 0o644, ROOT)?;
        let (names, page) = ((0..steps).map(name).collect(), Page([1; PAGE]));
        Ok(Self {
            index,
            atomic,
            relaxed,
            bare,
            directory,
            private,
            names,
            page,
        })
    }

    fn steps(&self) -> usize {
        self.names.len()
    }

    fn own_offset(&self, step: usize) -> u64 {
        ((self.index * self.steps() + scattered(step, self.steps())) * PAGE) as u64
    }

    fn overwrite(&self, shared: &Shared, step: usize) -> Result<()> {
        Ok(shared
            .fs
            .write(&shared.file, self.own_offset(step), &REWRITTEN.0, ROOT)?)
    }

    /// What whole passes must leave. A create that failed would have failed its unlink.
    fn check(&mut self) -> Result<()> {
        let fs = &self.atomic.fs;
        let is_gone = |name: &Vec<u8>| fs.lookup(&self.directory, name, Follow::No, ROOT).is_err();
        ensure!(self.names.iter().all(is_gone), "a name outlives its unlink");
        ensure!(fs.stat(&self.private)?.size == 0, "a truncate was lost");
        for Shared { fs, file } in [self.atomic, self.relaxed] {
            fs.read(file, self.own_offset(0), &mut self.page.0)?;
            ensure!(self.page.0 == REWRITTEN.0, "an overwrite was lost");
        }
        Ok(())
    }
}
