//! Real threads on one file system.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use nova::sim::{Mode, SimMapper, SimMedia};
use nova::{
    Error, FallocateMode, FileSystem, HostPlatform, Mapper, NewFile, OpenFlags, Platform,
    RenameMode, Timestamp,
};

use crate::support::{MIB, PAGE, Paths, ROOT, each, machine, sized};

struct Shared {
    fs: FileSystem,
    media: Arc<SimMedia>,
    mapper: Arc<SimMapper>,
    mode: Mode,
}

impl Shared {
    fn new(mode: Mode) -> Self {
        Self::with_mapper(mode, |mapper| mapper)
    }

    fn with_mapper(mut mode: Mode, wrap: impl FnOnce(Arc<SimMapper>) -> Arc<dyn Mapper>) -> Self {
        (mode.lanes, mode.size, mode.inode_cache) = (4, 128 * MIB, 16);
        let media = SimMedia::new(mode.size);
        nova::format(
            media.clone(),
            Arc::new(HostPlatform),
            &mode.format_options(),
        )
        .unwrap();
        let (mapper, mut options) = (SimMapper::new(media.clone()), mode.mount_options());
        options.mapper = Some(wrap(mapper.clone()));
        media.enforce_write_protection(mode.write_protect);
        let fs = FileSystem::mount(media.clone(), Arc::new(HostPlatform), &options).unwrap();
        Self {
            fs,
            media,
            mapper,
            mode,
        }
    }

    /// Checks that recovery and fsck agree with what the threads left in DRAM.
    fn audit(self) {
        while self.fs.reclaim().unwrap() {}
        let options = self.mode.mount_options();
        let recovered =
            FileSystem::mount(self.media.power_cut(), Arc::new(HostPlatform), &options).unwrap();
        let [found, expected] = [&recovered, &self.fs].map(FileSystem::usage);
        assert_eq!(found.inodes, expected.inodes);
        self.fs.unmount().unwrap();
        nova::sim::check_image(&self.media).unwrap();
    }
}

fn in_parallel(threads: u64, work: impl Fn(u64) + Sync) {
    thread::scope(|scope| {
        for index in 0..threads {
            let work = &work;
            scope.spawn(move || work(index));
        }
    });
}

/// Fails instead of hanging if `test` deadlocks.
fn without_deadlock(test: impl FnOnce() + Send + 'static) {
    let (done, wait) = mpsc::channel();
    thread::spawn(move || {
        test();
        done.send(())
    });
    wait.recv_timeout(Duration::from_secs(300))
        .expect("the threads failed or are stuck");
}

#[test]
fn appends_never_overlap_or_interleave() {
    without_deadlock(|| {
        let shared = Shared::new(Mode::FULL);
        let file = shared.fs.put("log", b"");
        in_parallel(4, |thread| {
            (0..500).for_each(|_| _ = shared.fs.append(&file, &[thread as u8; 300], ROOT).unwrap())
        });
        let mut counts = [0; 4];
        for record in shared.fs.contents(&file).chunks(300) {
            assert_eq!(record, [record[0]; 300]);
            counts[usize::from(record[0])] += 1;
        }
        assert_eq!(counts, [500; 4]);
    });
}

#[test]
fn reads_and_snapshots_see_whole_writes() {
    without_deadlock(|| {
        let shared = Shared::new(Mode::FULL);
        let (fs, file) = (&shared.fs, shared.fs.put("f", &[0; 10_000]));
        let is_whole = |bytes: Vec<u8>| bytes == [bytes[0]; 10_000];
        in_parallel(4, |thread| {
            for round in 0..400 {
                match thread {
                    0 | 1 => fs.write(&file, 0, &[round as u8; 10_000], ROOT).unwrap(),
                    2 => assert!(is_whole(fs.contents(&file))),
                    _ => {
                        fs.create_snapshot(b"s", ROOT).unwrap();
                        let first = fs.get(".snapshots/s/f");
                        assert!(first == fs.get(".snapshots/s/f") && is_whole(first));
                        fs.delete_snapshot(b"s", ROOT).unwrap();
                    }
                }
            }
        });
        drop(file);
        shared.audit();
    });
}

#[test]
fn threads_write_and_store_on_a_full_device() {
    const SIZE: u64 = 100 * PAGE;
    without_deadlock(|| {
        let shared = Shared::new(Mode::FULL);
        let (fs, allocate) = (&shared.fs, FallocateMode::Allocate);
        let files = ["0", "1", "2", "filler"].map(|name| fs.put(name, b""));
        for file in &files[..3] {
            fs.fallocate(file, allocate, 0, SIZE, ROOT).unwrap();
        }
        let mut filled = 0;
        for length in [MIB, PAGE] {
            while (fs.fallocate(&files[3], allocate, filled, length, ROOT)).is_ok() {
                filled += length;
            }
        }
        in_parallel(5, |thread| {
            let (mut rng, client) = (fastrand::Rng::with_seed(thread), shared.mapper.client(1));
            for round in 0..1000 {
                let (bytes, at) = ([round as u8; 20_000], rng.u64(..SIZE - 20_000));
                match thread {
                    0 | 1 => fs.write(&files[0], 0, &bytes, ROOT).unwrap(),
                    2 => {
                        let found = fs.contents(&files[0]);
                        assert!(found[..20_000] == [found[0]; 20_000]);
                        fs.write(&files[1], at, &bytes[..4096], ROOT).unwrap();
                    }
                    _ => {
                        let file = &files[1 + round % 2];
                        client.store(fs, file, at, &bytes[..1]).unwrap();
                        fs.sync(file).unwrap();
                    }
                }
            }
        });
        drop(files);
        shared.audit();
    });
}

#[test]
fn one_of_many_exclusive_creates_wins() {
    without_deadlock(|| {
        let (shared, wins) = (Shared::new(Mode::NONE), AtomicUsize::new(0));
        in_parallel(4, |_| {
            for n in 0..1000 {
                match shared.fs.open_as(
                    &n.to_string(),
                    OpenFlags::CREATE | OpenFlags::EXCLUSIVE,
                    ROOT,
                ) {
                    Ok(_) => _ = wins.fetch_add(1, SeqCst),
                    Err(error) => assert_eq!(error, Error::Exists),
                }
                shared
                    .fs
                    .open_as(&format!("shared{n}"), OpenFlags::CREATE, ROOT)
                    .unwrap();
            }
        });
        assert_eq!(wins.into_inner(), 1000);
        shared.audit();
    });
}

/// One random call on a few contended names.
fn contend(fs: &FileSystem, rng: &mut fastrand::Rng) -> nova::Result<()> {
    let mut path = || {
        (0..rng.usize(1..4))
            .map(|_| ["/a", "/b", "/c"][rng.usize(..3)])
            .collect::<String>()
    };
    let (path, other, root) = (path(), path(), fs.root());
    let rename = |mode| fs.rename(root, path.as_bytes(), root, other.as_bytes(), mode, ROOT);
    let snapshot = [rng.u8(b'x'..=b'z')];
    match rng.u32(..16) {
        0..3 => fs.make(&path, NewFile::Directory).map(drop),
        3 => fs.make(&path, NewFile::File).map(drop),
        4 => fs.remove(&path),
        5 => fs.remove_dir(root, path.as_bytes(), ROOT),
        6..8 => rename(RenameMode::Replace),
        8 => rename(RenameMode::Exchange),
        9 => fs.link(&fs.at(&path)?, root, other.as_bytes(), ROOT),
        10 => fs.write(
            &fs.at(&path)?,
            rng.u64(..9000),
            &vec![1; rng.usize(..9000)],
            ROOT,
        ),
        11 => fs.truncate(&fs.at(&path)?, rng.u64(..9000), ROOT),
        12 => fs
            .read(&fs.at(&format!(".snapshots/x{path}"))?, 0, &mut [0; 9000])
            .map(drop),
        13 => fs.create_snapshot(&snapshot, ROOT),
        14 => fs.delete_snapshot(&snapshot, ROOT),
        _ if rng.u32(..20) == 0 => fs
            .scrub(|_, _| {})
            .map(|report| assert!(report.damaged.is_empty())),
        _ => fs.reclaim().map(drop),
    }
}

crate::support::in_every_mode!(contended_calls_leave_a_sound_image);
fn contended_calls_leave_a_sound_image(mode: Mode) {
    without_deadlock(move || {
        let shared = Shared::new(mode);
        in_parallel(6, |thread| {
            let mut rng = fastrand::Rng::with_seed(thread);
            for _ in 0..5000 {
                let error = contend(&shared.fs, &mut rng).err();
                assert!(
                    error.is_none_or(|error| ![5, 28].contains(&error.errno())),
                    "{error:?}"
                );
            }
        });
        shared.audit();
    });
}

/// Gives clients time to run between one file's write protection and the next's.
struct Dawdling(Arc<SimMapper>);

impl Mapper for Dawdling {
    fn revoke(&self, ino: u64, pages: std::ops::Range<u64>) {
        self.0.revoke(ino, pages);
    }

    fn write_protect(&self, ino: u64, pages: std::ops::Range<u64>) {
        self.0.write_protect(ino, pages);
        thread::sleep(Duration::from_micros(200));
    }
}

#[test]
fn no_snapshot_holds_a_flag_without_its_value() {
    without_deadlock(|| {
        let shared = Shared::with_mapper(Mode::FULL, |mapper| Arc::new(Dawdling(mapper)));
        let (fs, done) = (&shared.fs, AtomicBool::new(false));
        let files = ["a", "b"].map(|name| fs.put(name, &[0; 4 * PAGE as usize]));
        // As (file, page): within one file, and across two in both directions.
        let pairs = [[(0, 0), (0, 1)], [(0, 2), (1, 0)], [(1, 1), (0, 3)]];
        let store_pairs = |pair: [(usize, u64); 2]| {
            let client = shared.mapper.client(1);
            for count in (1_u64..).take_while(|_| !done.load(SeqCst)) {
                for (file, page) in pair {
                    client
                        .store(fs, &files[file], page * PAGE, &count.to_le_bytes())
                        .unwrap();
                }
                thread::sleep(Duration::from_micros(50));
            }
        };
        let mut seen = Vec::new();
        thread::scope(|scope| {
            pairs
                .into_iter()
                .for_each(|pair| _ = scope.spawn(move || store_pairs(pair)));
            for _ in 0..1000 {
                fs.create_snapshot(b"s", ROOT).unwrap();
                let old = [".snapshots/s/a", ".snapshots/s/b"].map(|path| fs.get(path));
                let word = |(file, page): (usize, u64)| {
                    u64::from_le_bytes(*old[file][(page * PAGE) as usize..].first_chunk().unwrap())
                };
                seen.extend(pairs.map(|pair| pair.map(word)));
                fs.delete_snapshot(b"s", ROOT).unwrap();
                thread::sleep(Duration::from_micros(200));
            }
            done.store(true, SeqCst);
        });
        assert_eq!(
            seen.iter()
                .find(|[value, flag]| value != flag && *value != flag + 1),
            None
        );
        assert!(
            seen[seen.len() - 3..].iter().all(|[_, flag]| *flag > 10),
            "the clients hardly ran"
        );
    });
}

/// Runs parallel work on as many threads as it asks for, whatever the machine.
#[derive(Default)]
struct Wide(AtomicUsize);

impl Platform for Wide {
    fn now(&self) -> Timestamp {
        HostPlatform.now()
    }

    fn random(&self) -> u64 {
        HostPlatform.random()
    }

    fn run_in_parallel(&self, threads: usize, work: &(dyn Fn() + Sync)) {
        self.0.fetch_max(threads, SeqCst);
        in_parallel(threads as u64, |_| work());
    }
}

#[test]
fn recovery_runs_a_thread_for_each_lane_and_finds_what_one_would() {
    let mut mode = sized(Mode::FULL, 64 * MIB);
    (mode.lanes, mode.write_protect) = (4, true);
    let files = each(0..400, |n| {
        format!("lane {n}; create f{n}; append f{n} 5000; tmpfile #{n} /; store f{n} 0 1")
    });
    let machine = machine(
        mode,
        &format!("create old; append old 9; snapshot s; unlink old; {files}"),
    );
    let (wide, media) = (Arc::new(Wide::default()), machine.media().power_cut());
    media.enforce_write_protection(true);
    let parallel = FileSystem::mount(media.clone(), wide.clone(), &mode.mount_options()).unwrap();
    assert_eq!(wide.0.load(SeqCst), 4);
    let serial = machine.boot(machine.media().power_cut()).unwrap();
    assert_eq!(parallel.usage().inodes, serial.fs().usage().inodes);
    assert_eq!(parallel.snapshots(), serial.fs().snapshots());
    parallel.unmount().unwrap();
    nova::sim::check_image(&media).unwrap();
}
