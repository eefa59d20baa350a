//! The budget of DRAM, held against what the heap really gives out. Simulated media allocates, so
//! these use a file.

use std::ops::Range;
use std::sync::Arc;

use allocation_counter::measure;
use nova::limits::{ATTRIBUTE_OVERHEAD, MAX_ATTRIBUTES_SIZE};
use nova::sim::{Mode, SimPlatform};
use nova::{
    Error, FallocateMode, FileSystem, Image, Mapper, MountOptions, NewFile, Node, Result, XattrMode,
};

use crate::support::{MIB, PAGE, Paths, ROOT};

const BUDGET: u64 = 4 * MIB;

struct Device(Arc<Image>);

struct NoClients;

impl Mapper for NoClients {
    fn revoke(&self, _: u64, _: Range<u64>) {}

    fn write_protect(&self, _: u64, _: Range<u64>) {}
}

impl Device {
    fn new(size: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let image = Arc::new(Image::create(folder.path().join("nova.img"), size, true).unwrap());
        let platform = Arc::new(SimPlatform::default());
        nova::format(image.clone(), platform, &Mode::NONE.format_options()).unwrap();
        Self(image)
    }

    fn mount(&self, budget: u64) -> Result<FileSystem> {
        let mut options: MountOptions = format!("dram={budget}").parse().unwrap();
        options.mapper = Some(Arc::new(NoClients));
        FileSystem::mount(self.0.clone(), Arc::new(SimPlatform::default()), &options)
    }

    /// Mounts, runs `load` and crashes, all within the budget. Returns the most heap in use.
    #[track_caller]
    fn run(&self, budget: u64, load: impl FnOnce(FileSystem)) -> u64 {
        let peak = measure(|| load(self.mount(budget).unwrap())).bytes_max;
        assert!(peak <= budget, "{peak} bytes");
        peak
    }

    #[track_caller]
    fn assert_clean(&self) {
        let problems = nova::check::check(&*self.0).unwrap().problems;
        assert!(problems.is_empty(), "{problems:?}");
    }
}

/// How often `step` works before the budget refuses it.
#[track_caller]
fn until_refused<T>(step: impl Fn(u64) -> Result<T>) -> u64 {
    let (count, error) = (0..).find_map(|n| Some((n, step(n).err()?))).unwrap();
    assert_eq!((error, error.errno()), (Error::NoMemory, 12));
    count
}

fn set(fs: &FileSystem, file: &Node, name: u64, length: usize) -> Result<()> {
    let (value, name) = (vec![name as u8; length], format!("user.{name:05}"));
    fs.set_xattr(file, name.as_bytes(), &value, XattrMode::Any, ROOT)
}

fn get(fs: &FileSystem, file: &Node, name: u64) -> Vec<u8> {
    let value = fs.get_xattr(file, format!("user.{name:05}").as_bytes(), ROOT);
    value.unwrap()
}

/// Gives a page of its own to every second one, so that each is an extent.
fn add_extent(fs: &FileSystem, file: &Node, n: u64) -> Result<()> {
    fs.fallocate(file, FallocateMode::Allocate, 2 * n * PAGE, PAGE, ROOT)
}

#[test]
fn the_count_is_near_what_the_heap_gives_out() {
    type Step = fn(&FileSystem, &Node, u64);
    let loads: [(&str, Step); 5] = [
        ("files", |fs, _, n| _ = fs.put(&n.to_string(), b"x")),
        ("links", |fs, file, n| {
            let name = format!("{n:050}");
            fs.link(file, fs.root(), name.as_bytes(), ROOT).unwrap()
        }),
        ("extents", |fs, file, n| add_extent(fs, file, n).unwrap()),
        ("attributes", |fs, file, n| set(fs, file, n, 20).unwrap()),
        ("snapshots", |fs, file, n| {
            fs.write(file, 0, b"x", ROOT).unwrap();
            fs.create_snapshot(n.to_string().as_bytes(), ROOT).unwrap()
        }),
    ];
    for (what, step) in loads {
        let fs = Device::new(64 * MIB).mount(1024 * MIB).unwrap();
        let (file, before) = (fs.put("f", b""), fs.counters().dram_bytes);
        let heap = measure(|| (0..5000).for_each(|n| step(&fs, &file, n))).bytes_current;
        let ratio = (fs.counters().dram_bytes - before) as f64 / heap as f64;
        assert!((0.95..1.6).contains(&ratio), "{what}: {ratio}");
    }
}

#[test]
fn a_file_whose_index_may_not_grow_can_still_be_written() {
    let device = Device::new(512 * MIB);
    device.run(BUDGET, |fs| {
        let file = fs.put("f", b"");
        // A snapshot holds most of the extents, which spares the test their zeroing.
        let is_small = |_: &u64| fs.counters().dram_bytes < BUDGET / 3;
        let held = (0..).take_while(is_small);
        let held = held.map(|n| add_extent(&fs, &file, n).unwrap()).count() as u64;
        fs.create_snapshot(b"s", ROOT).unwrap();
        let start = |n| (2 * held + 4 * n) * PAGE;
        let allocate = |at, length| fs.fallocate(&file, FallocateMode::Allocate, at, length, ROOT);
        let count = until_refused(|n| allocate(start(n), 3 * PAGE));
        assert!(count > 1000, "{count}");
        // Each of these would usually split an extent.
        for n in (0..count).chain(0..count) {
            let page = [n as u8; PAGE as usize];
            fs.write(&file, start(n) + PAGE, &page, ROOT).unwrap();
        }
        // An entry for each hole would not fit in the budget.
        assert_eq!(allocate(0, start(0)), Err(Error::NoMemory));
        for n in 0..count {
            let mut edge = [9; 2];
            fs.read(&file, start(n) + PAGE - 1, &mut edge).unwrap();
            assert_eq!(edge, [0, n as u8]);
        }
    });
    device.assert_clean();
}

#[test]
fn a_directory_stops_growing_and_can_still_be_emptied() {
    let (device, mut count) = (Device::new(64 * MIB), 0);
    let name = |n| format!("d/{n:06}");
    device.run(BUDGET, |fs| {
        fs.make("d", NewFile::Directory).unwrap();
        count = until_refused(|n| fs.make(&name(n), NewFile::File));
        assert_eq!(fs.at(&name(count)).err(), Some(Error::NotFound));
        fs.put("elsewhere", b"x");
        // Enough turnover for the log to be cleaned while the directory is at its limit.
        for n in 0..3 * count {
            fs.remove(&name(n)).unwrap();
            fs.make(&name(n + count), NewFile::File).unwrap();
        }
        assert!(fs.counters().thorough_cleaned_pages + fs.counters().fast_cleaned_pages > 1000);
    });
    assert!(count > BUDGET / 120, "{count}");
    device.run(BUDGET, |fs| {
        (3 * count..4 * count).for_each(|n| fs.remove(&name(n)).unwrap());
        fs.remove_dir(fs.root(), b"d", ROOT).unwrap();
        fs.unmount().unwrap();
    });
    device.assert_clean();
}

#[test]
fn a_directory_from_a_larger_machine_loads_if_it_fits_at_all() {
    let device = Device::new(64 * MIB);
    let fs = device.mount(1024 * MIB).unwrap();
    for (directory, names) in [("fits", 12_000), ("too-large", 20_000)] {
        fs.make(directory, NewFile::Directory).unwrap();
        (0..names).for_each(|n| _ = fs.make(&format!("{directory}/{n:0200}"), NewFile::File));
    }
    drop(fs);
    let fs = device.mount(BUDGET).unwrap();
    assert_eq!(fs.at("too-large").err(), Some(Error::NoMemory));
    (0..12_000).for_each(|n| fs.remove(&format!("fits/{n:0200}")).unwrap());
    assert_eq!(fs.scrub(|_, _| {}).unwrap().damaged, []);
}

#[test]
fn a_file_stops_fragmenting_and_can_still_be_removed() {
    let device = Device::new(320 * MIB);
    device.run(BUDGET, |fs| {
        let file = fs.put("f", b"");
        let count = until_refused(|n| add_extent(&fs, &file, n));
        assert_eq!(fs.stat(&file).unwrap().pages, count);
        fs.truncate(&file, count * PAGE, ROOT).unwrap();
    });
    device.run(BUDGET, |fs| {
        fs.remove("f").unwrap();
        let file = fs.put("punched", b"");
        let change = |mode, page, pages| fs.fallocate(&file, mode, page * PAGE, pages * PAGE, ROOT);
        change(FallocateMode::Allocate, 0, 70_000).unwrap();
        until_refused(|n| change(FallocateMode::PunchHole, 2 * n + 1, 1));
        change(FallocateMode::PunchHole, 0, 70_000).unwrap();
    });
    device.assert_clean();
}

#[test]
fn open_files_give_up_their_indexes() {
    let device = Device::new(128 * MIB);
    device.run(BUDGET, |fs| {
        let files = Vec::from_iter((0..100).map(|n| fs.put(&n.to_string(), b"x")));
        for (n, file) in files.iter().enumerate() {
            (0..10).for_each(|name| set(&fs, file, name, 50_000).unwrap());
            (n % 2 == 0).then(|| fs.remove(&n.to_string()).unwrap());
        }
        for file in &files {
            assert_eq!(
                (fs.contents(file), get(&fs, file, 9)),
                (b"x".into(), vec![9; 50_000])
            );
        }
        drop(files);
        assert_eq!(fs.usage().inodes, 51);
        fs.unmount().unwrap();
    });
    device.assert_clean();
}

#[test]
fn one_files_attributes_have_a_limit_and_need_not_all_be_in_dram() {
    let (device, length) = (Device::new(64 * MIB), 60_000);
    let most = (MAX_ATTRIBUTES_SIZE / (length + 10 + ATTRIBUTE_OVERHEAD)) as u64;
    device.run(BUDGET, |fs| {
        let file = fs.put("f", b"");
        (0..most).for_each(|name| set(&fs, &file, name, length).unwrap());
        assert_eq!(set(&fs, &file, most, length), Err(Error::AttributesFull));
        assert_eq!(Error::AttributesFull.errno(), 28);
        fs.create_snapshot(b"s", ROOT).unwrap();
        set(&fs, &file, most - 1, length - 1).unwrap();
    });
    device.run(BUDGET, |fs| {
        let [live, old] = ["f", ".snapshots/s/f"].map(|path| fs.at(path).unwrap());
        for name in 0..most {
            let live_length = length - usize::from(name == most - 1);
            assert_eq!(get(&fs, &live, name), vec![name as u8; live_length]);
            assert_eq!(get(&fs, &old, name), vec![name as u8; length]);
        }
    });
}

#[test]
fn equal_views_share_one_index() {
    let fs = Device::new(64 * MIB).mount(1024 * MIB).unwrap();
    fs.make("d", NewFile::Directory).unwrap();
    (0..30_000).for_each(|n| _ = fs.put(&format!("d/f{n}"), b""));
    (0..700).for_each(|n| _ = fs.create_snapshot(n.to_string().as_bytes(), ROOT));
    let look = || (0..700).for_each(|n| _ = fs.stat_of(&format!(".snapshots/{n}/d/f1")));
    // At first they read the live directory, and the views themselves are all that is new.
    assert!(measure(look).bytes_max < 2 * MIB);
    fs.remove("d/f1").unwrap();
    assert!(measure(look).bytes_max < 2 * MIB);
}

#[test]
fn views_that_differ_are_shed() {
    Device::new(64 * MIB).run(BUDGET, |fs| {
        (0..5000).for_each(|n| _ = fs.put(&format!("f{n}"), b""));
        for n in 0..100 {
            fs.create_snapshot(n.to_string().as_bytes(), ROOT).unwrap();
            fs.remove(&format!("f{n}")).unwrap();
        }
        let views = Vec::from_iter((0..100).map(|n| fs.at(&format!(".snapshots/{n}")).unwrap()));
        for (n, view) in views.iter().enumerate().cycle().take(200) {
            let has = |n| fs.lookup(view, format!("f{n}").as_bytes(), nova::Follow::No, ROOT);
            assert!(has(n).is_ok() && has(n.wrapping_sub(1)).is_err(), "{n}");
        }
    });
}

#[test]
fn deleted_snapshots_leave_nothing_behind() {
    let fs = Device::new(64 * MIB).mount(1024 * MIB).unwrap();
    let churn = || {
        for _ in 0..20_000 {
            let view = fs.make(".snapshots/s", NewFile::Directory).unwrap();
            fs.put("f", b"");
            fs.remove("f").unwrap();
            fs.stat(&view).unwrap();
            drop(view);
            fs.delete_snapshot(b"s", ROOT).unwrap();
            while fs.reclaim().unwrap() {}
        }
    };
    let kept = measure(churn).bytes_current;
    assert!(kept < 64 << 10, "{kept}");
}

#[test]
fn snapshots_are_refused_before_their_list_takes_the_budget() {
    Device::new(64 * MIB).run(BUDGET, |fs| {
        let count = until_refused(|n| fs.create_snapshot(n.to_string().as_bytes(), ROOT));
        assert_eq!(fs.snapshots().len() as u64, count);
        fs.delete_snapshot(b"0", ROOT).unwrap();
        fs.delete_snapshot(b"1", ROOT).unwrap();
        fs.create_snapshot(b"again", ROOT).unwrap();
    });
}

/// Makes `count` files with a page each, in directories of a thousand.
fn populate(fs: &FileSystem, count: u64) {
    for n in 0..count {
        (n % 1000 == 0).then(|| fs.make(&format!("{}", n / 1000), NewFile::Directory));
        add_extent(fs, &fs.put(&path_of(n), b""), 0).unwrap();
    }
}

fn path_of(n: u64) -> String {
    format!("{}/{n}", n / 1000)
}

#[test]
fn removals_outlast_the_lists_and_the_next_mount_finds_the_space() {
    const FILES: u64 = 45_000;
    // A snapshot's manifest lists what goes, or else the free lists do.
    for has_snapshot in [true, false] {
        let (device, mut free) = (Device::new(384 * MIB), 0);
        device.run(BUDGET, |fs| {
            free = fs.usage().free_blocks;
            populate(&fs, FILES);
            has_snapshot.then(|| fs.create_snapshot(b"s", ROOT).unwrap());
            let every_second = (0..FILES).step_by(2).chain((1..FILES).step_by(2));
            every_second.for_each(|n| fs.remove(&path_of(n)).unwrap());
            has_snapshot.then(|| fs.delete_snapshot(b"s", ROOT).unwrap());
            fs.unmount().unwrap();
        });
        device.assert_clean();
        device.run(BUDGET, |fs| {
            assert!(fs.counters().recovered, "the lists were large enough");
            assert_eq!(fs.usage().inodes, 1 + FILES / 1000);
            assert!(fs.usage().free_blocks > free / 100 * 95);
        });
    }
}

#[test]
fn recovery_needs_less_than_the_mount_that_made_the_image() {
    let device = Device::new(512 * MIB);
    let making = device.run(BUDGET, |fs| {
        populate(&fs, 50_000);
        let file = fs.put("attributes", b"");
        (0..60).for_each(|name| set(&fs, &file, name, 60_000).unwrap());
    });
    let recovering = device.run(BUDGET, |fs| assert!(fs.counters().recovered));
    assert!(recovering < making / 10, "{recovering} and {making}");
}

#[test]
fn a_checkpoint_from_a_larger_machine_is_left_for_a_recovery() {
    let device = Device::new(512 * MIB);
    let fs = device.mount(1024 * MIB).unwrap();
    populate(&fs, 55_000);
    fs.create_snapshot(b"s", ROOT).unwrap();
    (0..55_000).for_each(|n| fs.remove(&path_of(n)).unwrap());
    fs.unmount().unwrap();
    device.run(BUDGET, |fs| {
        assert!(fs.counters().recovered);
        assert_eq!(fs.names(".snapshots/s/7").len(), 1000);
    });
}

#[test]
fn neither_small_holes_nor_small_syncs_take_an_index_past_its_limit() {
    const PAGES: u64 = 70_000;
    let device = Device::new(600 * MIB);
    device.run(BUDGET, |fs| {
        let file = fs.put("f", b"");
        (fs.fallocate(&file, FallocateMode::Allocate, 0, PAGES * PAGE, ROOT)).unwrap();
        for first in (0..PAGES).step_by(512) {
            (fs.fault(&file, first, 0..PAGES, true, |_| {})).unwrap();
        }
        for page in (0..PAGES).step_by(2) {
            fs.sync_mapped(&file, page..page + 1).unwrap();
        }
        fs.unmapped(&file).unwrap();
        let punch = |end| fs.fallocate(&file, FallocateMode::PunchHole, end - 2000, 2000, ROOT);
        // Small files take the blocks that are freed, or the copies would lie in a row.
        let taken = |n: u64| _ = fs.put(&n.to_string(), b"x");
        until_refused(|n| punch((PAGES - n) * PAGE).map(|()| taken(n)));
        assert_eq!(fs.scrub(|_, _| {}).unwrap().damaged, []);
    });
}
