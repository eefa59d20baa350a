//! Scalability without the cores: 80 lanes take turns, and no cache line may be written by two.
//!
//! It watches the media and every atomic. All else in DRAM is written under a lock, so two lanes
//! that share it also share that lock's word.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;
use core::cell::RefCell;

use super::probe::WATCHER;
use super::{Mounted, PAGE, ROOT};
use crate::sim::{Event, Mode, SimPlatform};
use crate::{FileSystem, NewFile, Node, Timestamp};

const LANES: usize = 80;
/// Enough to fill log pages, and to clean them.
const ROUNDS: usize = 200;
/// These grow each inode table as far as the rounds need, and let a shared file's lock spread.
const WARM_UP_ROUNDS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Line {
    Dram(usize),
    Media(u64),
}

std::thread_local!(static WRITTEN: RefCell<Vec<Line>> = const { RefCell::new(Vec::new()) });

/// What one lane works on.
struct Files<'a> {
    fs: &'a FileSystem,
    lane: usize,
    directory: Node,
    private: Node,
    shared: &'a Node,
}

/// The lines that more than one lane writes, when each repeats `step`, and those lanes.
fn shared_lines(mut mode: Mode, step: impl Fn(&Files, usize)) -> BTreeMap<Line, BTreeSet<usize>> {
    (mode.lanes, mode.size, mode.inode_cache) = (LANES as u32, 2 << 30, 1 << 20);
    let platform = SimPlatform::at(Timestamp::default());
    let mounted = Mounted::fresh(mode, platform.clone());
    let shared = mounted.put("shared", &alloc::vec![1; LANES * PAGE]);
    let set_up = |lane| {
        platform.set_lane(lane);
        let directory = mounted.make(&format!("{lane}"), NewFile::Directory);
        let private = mounted.put(&format!("{lane}/private"), &[]);
        let spare = || (0..ROUNDS).map(|index| format!("{lane}/spare{index}"));
        spare().for_each(|path| drop(mounted.put(&path, &[])));
        spare().for_each(|path| mounted.unlink(&path).unwrap());
        Files {
            fs: &mounted.fs,
            lane,
            directory: directory.unwrap(),
            private,
            shared: &shared,
        }
    };
    let lanes: Vec<Files> = (0..LANES).map(set_up).collect();

    let mut writers = BTreeMap::<Line, BTreeSet<usize>>::new();
    for (round, files) in
        (0..ROUNDS).flat_map(|round| lanes.iter().map(move |files| (round, files)))
    {
        platform.set_lane(files.lane);
        let lines = lines_written(&mounted, || step(files, round));
        for line in lines.into_iter().filter(|_| round >= WARM_UP_ROUNDS) {
            writers.entry(line).or_default().insert(files.lane);
        }
    }
    assert!(writers.len() >= LANES, "the probes saw nothing");
    writers.retain(|_, lanes| lanes.len() > 1);
    writers
}

fn lines_written(mounted: &Mounted, work: impl FnOnce()) -> Vec<Line> {
    WATCHER.set(Some(|address, writes| {
        WRITTEN.with_borrow_mut(|lines| lines.extend(writes.then_some(Line::Dram(address / 64))));
    }));
    let ((), recording) = mounted.media.record(work);
    WATCHER.set(None);
    let mut lines = WRITTEN.take();
    for event in recording.events {
        if let Event::Store(bytes) | Event::Stream(bytes) = event {
            lines.extend((bytes.start / 64..bytes.end.div_ceil(64)).map(Line::Media));
        }
    }
    lines
}

#[test]
fn private_files_share_no_line() {
    for mode in [Mode::NONE, Mode::FULL] {
        // Inodes are kept, or the one heap would hand a lane's memory on to the next.
        let kept = RefCell::new(Vec::new());
        let lines = shared_lines(mode, |files, _| {
            let Files {
                fs,
                directory,
                private,
                ..
            } = files;
            let created = fs.create(directory, b"new", NewFile::File, 0o644, ROOT);
            kept.borrow_mut().push(created.unwrap().0.clone());
            fs.append(private, &[1; 2 * PAGE], ROOT).unwrap();
            fs.truncate(private, PAGE as u64, ROOT).unwrap();
            let replace = crate::RenameMode::Replace;
            fs.rename(directory, b"new", directory, b"old", replace, ROOT)
                .unwrap();
            fs.unlink(directory, b"old", ROOT).unwrap();
        });
        assert_eq!(
            lines.first_key_value(),
            None,
            "{mode}: {} in all",
            lines.len()
        );
    }
}

#[test]
fn readers_of_one_file_share_no_line() {
    let read =
        |files: &Files, _| assert_eq!(files.fs.read(files.shared, 0, &mut [0; PAGE]), Ok(PAGE));
    assert_eq!(shared_lines(Mode::FULL, read), BTreeMap::new());
}

#[test]
fn disjoint_overwrites_share_no_line_when_relaxed() {
    let overwrite = |files: &Files, round| {
        let offset = (files.lane * PAGE) as u64;
        let written = files
            .fs
            .write(files.shared, offset, &[round as u8; PAGE], ROOT);
        written.unwrap();
    };
    assert_eq!(shared_lines(Mode::RELAXED, overwrite), BTreeMap::new());
    // Atomic overwrites meet in the file's lock and its log, which shows that sharing is seen.
    assert_ne!(shared_lines(Mode::NONE, overwrite), BTreeMap::new());
}
