//! Races under `shuttle`, which may switch threads at every atomic access, and reports a deadlock
//! or a failure with the schedule that replays it. It treats all orderings as sequential.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::{Condvar, Mutex};
use shuttle::{Config, Runner, thread};

use super::probe::WATCHER;
use super::{Mounted, PAGE, ROOT};
use crate::format::inode::FREE;
use crate::inode::table::FreeSlot;
use crate::sim::{Mode, SimPlatform, check_image};
use crate::sync::{HANDOVERS_TO_SPREAD, Lock, SpreadLock};
use crate::volume::Volume;
use crate::{Error, FileSystem, NewFile, Platform, RenameMode, Structure, Timestamp};

/// For each of the two schedulers.
const SCHEDULES: usize = 300;
const PREEMPTIONS: usize = 3;

#[derive(Default)]
struct Scheduled {
    sleepers: Mutex<()>,
    woken: Condvar,
    draws: AtomicU64,
}

impl Platform for Scheduled {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn random(&self) -> u64 {
        self.draws.fetch_add(1, Relaxed)
    }

    fn lane(&self) -> usize {
        shuttle::current::me().into()
    }

    fn wait(&self, word: &AtomicU32, expected: u32) {
        let sleepers = self.sleepers.lock().unwrap();
        if word.load(Relaxed) == expected {
            drop(self.woken.wait(sleepers));
        }
    }

    fn wake(&self, _word: &AtomicU32) {
        let _sleepers = self.sleepers.lock().unwrap();
        self.woken.notify_all();
    }
}

fn in_many_schedules(test: impl Fn() + Copy + Send + Sync + 'static) {
    let config = || {
        let mut config = Config::new();
        config.stack_size = 1 << 20;
        config
    };
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config()).run(test);
    Runner::new(
        PctScheduler::new_from_seed(1, PREEMPTIONS, SCHEDULES),
        config(),
    )
    .run(test);
}

fn switch() {
    thread::sleep(Duration::ZERO);
}

/// Runs each of `threads`. Only here do threads switch, so no schedule is spent on the setting up.
fn race(threads: &[&(dyn Fn() + Sync)]) {
    WATCHER.set(Some(|_, _| switch()));
    thread::scope(|scope| threads.iter().for_each(|work| drop(scope.spawn(work))));
    WATCHER.set(None);
}

/// Runs `test` on a fresh file system, and then holds what is in DRAM to what recovery finds.
fn on_a_file_system(mode: Mode, test: fn(&Mounted)) {
    in_many_schedules(move || {
        let mut mode = mode;
        mode.inode_cache = 2;
        let mounted = Mounted::fresh(mode, Arc::new(Scheduled::default()));
        test(&mounted);
        let Mounted { fs, media, .. } = mounted;
        while fs.reclaim().unwrap() {}
        let platform = SimPlatform::at(Timestamp::default());
        let recovered = FileSystem::mount(media.power_cut(), platform, &mode.mount_options());
        let [kept, afresh] = [&fs, &recovered.unwrap()].map(FileSystem::usage);
        assert_eq!(
            (kept.free_blocks, kept.inodes),
            (afresh.free_blocks, afresh.inodes)
        );
        fs.unmount().unwrap();
        check_image(&media).unwrap();
    });
}

/// Changes both halves, with a chance for a reader to look in between.
fn count(pair: &mut (u32, u32)) {
    pair.0 += 1;
    switch();
    pair.1 += 1;
}

fn look(pair: &(u32, u32)) {
    let first = pair.0;
    switch();
    assert_eq!(first, pair.1, "a reader met a writer");
}

fn is_uniform(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == bytes[0])
}

#[test]
fn the_lock_excludes_and_wakes() {
    in_many_schedules(|| {
        let (lock, platform) = (Lock::new((0, 0)), &Scheduled::default());
        let write = || (0..2).for_each(|_| count(&mut lock.write(platform)));
        let read = || (0..2).for_each(|_| look(&lock.read(platform)));
        race(&[&write, &write, &read, &read]);
        assert_eq!(lock.into_inner(), (4, 4));
    });
}

#[test]
fn the_spread_lock_excludes_as_it_spreads_and_gathers() {
    in_many_schedules(|| {
        let (lock, platform) = (SpreadLock::new((0, 0)), &Scheduled::default());
        let write = || (0..2).for_each(|_| count(&mut lock.write(platform)));
        let read = || (0..4).for_each(|_| look(&lock.read_among(platform, 2)));
        let write_if_idle = || {
            let mut idle = lock.write_if_idle(platform);
            count(idle.get_or_insert_with(|| lock.write(platform)));
        };
        race(&[&read, &read, &write, &write, &read, &write_if_idle]);
        assert_eq!(*lock.read(platform), (5, 5));
    });
    const { assert!(HANDOVERS_TO_SPREAD <= 2, "so few reads must spread it") };
}

#[test]
#[should_panic(expected = "a reader met a writer")]
fn a_lock_that_is_let_go_too_early_is_caught() {
    in_many_schedules(|| {
        let (lock, platform) = (Lock::new((0, 0)), &Scheduled::default());
        let write = || {
            lock.write(platform).0 += 1;
            lock.write(platform).1 += 1;
        };
        race(&[&write, &|| look(&lock.read(platform))]);
    });
}

#[test]
fn crossing_renames_make_no_loop_and_no_deadlock() {
    on_a_file_system(Mode::NONE, |mounted| {
        for path in ["a", "b", "a/c"] {
            mounted.make(path, NewFile::Directory).unwrap();
        }
        let (fs, moved) = (&mounted.fs, AtomicU32::new(0));
        let rename = |from: &[u8], to: &[u8]| {
            let result = fs.rename(fs.root(), from, fs.root(), to, RenameMode::Replace, ROOT);
            moved.fetch_add(result.is_ok().into(), Relaxed);
        };
        race(&[
            &|| rename(b"a", b"b/a"),
            &|| rename(b"b", b"a/c/b"),
            &|| drop(mounted.find("a/c/../..")),
        ]);
        assert_eq!(moved.into_inner(), 1);
        assert!(mounted.find("b/a/c").is_ok() != mounted.find("a/c/b").is_ok());
    });
}

#[test]
fn a_file_that_is_opened_as_it_is_unlinked_is_whole_or_gone() {
    on_a_file_system(Mode::FULL, |mounted| {
        drop(mounted.put("old", &[1; PAGE]));
        let fs = &mounted.fs;
        race(&[
            &|| mounted.unlink("old").unwrap(),
            &|| drop(mounted.put("new", &[2; PAGE])),
            &|| match mounted.get("old") {
                Ok(bytes) => assert_eq!(bytes, [1; PAGE]),
                Err(error) => assert_eq!(error, Error::NotFound),
            },
            &|| {
                let link = |node| fs.link(&node, fs.root(), b"link", ROOT);
                match mounted.find("old").and_then(link) {
                    Ok(()) => assert_eq!(mounted.get("link").unwrap(), [1; PAGE]),
                    Err(error) => assert_eq!(error, Error::NotFound),
                }
            },
        ]);
    });
}

#[test]
fn overlapping_writes_and_appends_are_each_whole() {
    on_a_file_system(Mode::FULL, |mounted| {
        let (fs, file) = (&mounted.fs, mounted.put("f", &[0; 2 * PAGE]));
        let write = |byte| {
            fs.write(&file, 0, &[byte; 2 * PAGE], ROOT).unwrap();
            fs.append(&file, &[byte; 100], ROOT).unwrap();
        };
        race(&[&|| write(1), &|| write(2), &|| write(3), &|| {
            assert!(is_uniform(&mounted.get("f").unwrap()[..2 * PAGE]));
        }]);
        let bytes = mounted.get("f").unwrap();
        let (pages, records) = bytes.split_at(2 * PAGE);
        assert!(pages[0] != 0 && is_uniform(pages) && records.chunks(100).all(is_uniform));
        let mut appended: Vec<u8> = records.iter().step_by(100).copied().collect();
        appended.sort_unstable();
        assert_eq!(appended, [1, 2, 3]);
    });
}

#[test]
fn a_snapshot_holds_no_write_without_the_one_before_and_never_changes() {
    fn test(mounted: &Mounted) {
        let (fs, files) = (
            &mounted.fs,
            ["a", "b"].map(|name| mounted.put(name, &[0; 8])),
        );
        let view = || [".snapshots/s/a", ".snapshots/s/b"].map(|path| mounted.get(path).unwrap());
        let at_first = spin::Once::new();
        race(&[
            &|| {
                for (round, file) in [1, 2]
                    .into_iter()
                    .flat_map(|round| files.iter().map(move |file| (round, file)))
                {
                    fs.write(file, 0, &[round; 8], ROOT).unwrap();
                }
            },
            &|| {
                fs.create_snapshot(b"s", ROOT).unwrap();
                let seen = view();
                at_first.call_once(|| seen);
            },
        ]);
        let [first, second] = view();
        assert!([second[0], second[0] + 1].contains(&first[0]));
        assert_eq!(at_first.get(), Some(&[first, second]));
    }
    on_a_file_system(Mode::FULL, test);
    on_a_file_system(Mode::RELAXED, test);
}

#[test]
fn a_snapshot_holds_no_mapped_flag_without_its_value() {
    on_a_file_system(Mode::NONE, |mounted| {
        let fs = &mounted.fs;
        let [value, flag] = ["value", "flag"].map(|name| mounted.put(name, &[0; PAGE]));
        let client = mounted.mapper.client(1);
        let store = |round| {
            for file in [&value, &flag] {
                switch();
                client.store(fs, file, 0, &[round]).unwrap();
            }
        };
        store(1);
        race(&[&|| (2..5).for_each(store), &|| {
            fs.create_snapshot(b"s", ROOT).unwrap()
        }]);
        let held = |path| mounted.get(path).unwrap()[0];
        assert!(held(".snapshots/s/value") >= held(".snapshots/s/flag"));
        for file in [&value, &flag] {
            client.unmap(fs, file).unwrap();
        }
    });
}

#[test]
fn a_reader_of_a_snapshot_that_is_being_deleted_never_sees_reused_blocks() {
    on_a_file_system(Mode::NONE, |mounted| {
        let fs = &mounted.fs;
        drop(mounted.put("f", &[1; 2 * PAGE]));
        fs.create_snapshot(b"s", ROOT).unwrap();
        mounted.unlink("f").unwrap();
        race(&[
            &|| match mounted.get(".snapshots/s/f") {
                Ok(bytes) => assert_eq!(bytes, [1; 2 * PAGE]),
                Err(error) => assert!(matches!(error, Error::Stale | Error::NotFound), "{error}"),
            },
            &|| {
                fs.delete_snapshot(b"s", ROOT).unwrap();
                while fs.reclaim().unwrap() {}
                drop(mounted.put("g", &[2; 2 * PAGE]));
            },
            &|| drop(mounted.put("h", &[3; 2 * PAGE])),
        ]);
    });
}

#[test]
fn a_scrub_beside_changes_finds_no_damage() {
    on_a_file_system(Mode::FULL, |mounted| {
        let (fs, file) = (&mounted.fs, mounted.put("f", &[1; PAGE]));
        fs.create_snapshot(b"s", ROOT).unwrap();
        race(&[
            &|| {
                let report = fs.scrub(|_, _| {}).unwrap();
                assert_eq!((report.repaired, report.damaged), (0, Vec::new()));
            },
            &|| {
                fs.write(&file, 10, &[2; 10], ROOT).unwrap();
                fs.write(&file, 20, &[3; 10], ROOT).unwrap();
                drop(mounted.put("g", &[4; PAGE]));
                mounted.unlink("g").unwrap();
            },
            &|| {
                fs.delete_snapshot(b"s", ROOT).unwrap();
                while fs.reclaim().unwrap() {}
            },
        ]);
    });
}

#[test]
fn indexes_are_shed_under_readers_writers_and_views() {
    on_a_file_system(Mode::NONE, |mounted| {
        let (fs, file) = (&mounted.fs, mounted.put("f", &[1; PAGE]));
        let nameless = mounted.put("g", &[4; PAGE]);
        fs.create_snapshot(b"s", ROOT).unwrap();
        mounted.unlink("g").unwrap();
        let nameless = Mutex::new(Some(nameless));
        race(&[
            &|| (0..3).for_each(|_| fs.volume.shed_everything()),
            &|| (2..4).for_each(|byte| fs.write(&file, 0, &[byte; PAGE], ROOT).unwrap()),
            &|| (0..2).for_each(|_| assert_eq!(mounted.get(".snapshots/s/f").unwrap(), [1; PAGE])),
            &|| {
                let bytes = mounted.get("f").unwrap();
                assert!(bytes.len() == PAGE && is_uniform(&bytes));
                drop(nameless.lock().unwrap().take());
            },
        ]);
        assert_eq!(mounted.get("f").unwrap(), [3; PAGE]);
    });
}

/// So many lanes that each keeps only one page of its table spare.
const MANY_LANES: Mode = Mode {
    lanes: 64,
    ..Mode::NONE
};

/// Leaves the second page of lane 0's table spare, and in the third only the slot that it returns.
fn last_slot_of_a_surplus_page(volume: &Volume) -> FreeSlot {
    let mut slots: Vec<_> = (1..=64).map(|_| volume.take_slot(0).unwrap()).collect();
    slots
        .drain(31..63)
        .for_each(|slot| volume.return_slot(slot.ino));
    let last = slots.pop().unwrap();
    // The first page has the root, so it is never given back.
    slots.iter().for_each(|slot| volume.return_slot(slot.ino));
    last
}

#[test]
fn nothing_reads_a_page_of_inodes_after_it_is_given_back() {
    on_a_file_system(MANY_LANES, |Mounted { fs, media, .. }| {
        let last = last_slot_of_a_surplus_page(&fs.volume);
        race(&[
            &|| {
                fs.volume.return_slot(last.ino);
                assert_eq!(fs.usage().inode_table_blocks, 2);
                media.scribble(last.place.primary, &[1; PAGE]);
            },
            &|| assert_eq!(fs.node(last.ino).err(), Some(Error::Stale)),
            &|| {
                // Threads do not switch at a load from the media, so this one lingers before it.
                let read = fs.volume.at_inode(last.ino, |place| {
                    (0..20).for_each(|_| switch());
                    fs.volume.store.read_word(place, Structure::Inode)
                });
                assert!(matches!(read, Ok(FREE) | Err(Error::Stale)), "{read:?}");
            },
        ]);
    });
}

#[test]
fn no_slot_is_taken_from_a_page_that_is_being_given_back() {
    on_a_file_system(MANY_LANES, |Mounted { fs, .. }| {
        let (volume, taken) = (&*fs.volume, spin::Once::new());
        let last = last_slot_of_a_surplus_page(volume);
        let take = |count| Vec::from_iter((0..count).map(|_| volume.take_slot(0).unwrap()));
        let first = take(31);
        race(&[&|| volume.return_slot(last.ino), &|| {
            _ = taken.call_once(|| take(34))
        }]);
        for slot in first.iter().chain(taken.get().unwrap()) {
            assert_eq!(volume.at_inode(slot.ino, Ok), Ok(slot.place));
            volume.return_slot(slot.ino);
        }
    });
}

#[test]
fn a_fold_shows_no_old_bytes_though_a_snapshot_goes_meanwhile() {
    on_a_file_system(Mode::NONE, |mounted| {
        let (fs, file) = (&mounted.fs, mounted.put("f", &[]));
        drop(mounted.put("secret", &[9; 4 * PAGE]));
        mounted.unlink("secret").unwrap();
        let allocate = |page: u64| {
            let (mode, length) = (crate::FallocateMode::Allocate, 2 * PAGE as u64);
            (fs.fallocate(&file, mode, page * PAGE as u64, length, ROOT)).unwrap();
        };
        allocate(0);
        fs.create_snapshot(b"s", ROOT).unwrap();
        allocate(2);
        race(&[
            &|| (fs.volume.fold(&file, &mut fs.volume.write(&file).unwrap())).unwrap(),
            &|| fs.delete_snapshot(b"s", ROOT).unwrap(),
        ]);
        assert!(mounted.get("f").unwrap() == [0; 4 * PAGE]);
    });
}
