//! Inode tables give back their empty pages: how much, when, and what a crash meanwhile leaves.

use std::sync::Arc;

use nova::sim::{Explorer, Machine, Mode, SimPlatform};
use nova::{Error, Features, FileSystem, Image, Media, NewFile, OpenFlags, Result};

use crate::crashes::explorer;
use crate::fuzz::fuzz_lines;
use crate::support::{
    MIB, PAGE, PROTECTIONS, Paths, ROOT, each, fill_with, in_every_mode, machine,
};

/// The layout log's link to its first page.
const LAYOUT_HEAD: u64 = PAGE + 16;

/// A file system of eight lanes in a file, which is much faster to fill than simulated media.
struct Device {
    fs: FileSystem,
    image: Arc<Image>,
    platform: Arc<SimPlatform>,
    free_at_first: u64,
}

impl Device {
    fn new(mut mode: Mode) -> Self {
        mode.lanes = 8;
        let folder = tempfile::tempdir().unwrap();
        let image = Arc::new(Image::create(folder.path().join("img"), 32 * MIB, true).unwrap());
        let platform = Arc::new(SimPlatform::default());
        nova::format(image.clone(), platform.clone(), &mode.format_options()).unwrap();
        let fs = FileSystem::mount(image.clone(), platform.clone(), &Default::default()).unwrap();
        let free_at_first = fs.usage().free_blocks;
        Self {
            fs,
            image,
            platform,
            free_at_first,
        }
    }

    /// Calls `make` with each number, and on each lane in turn, until the device is full.
    fn fill<T>(&self, make: impl Fn(usize) -> Result<T>) -> Vec<T> {
        let attempt = |number| {
            self.platform.set_lane(number);
            let made = make(number);
            made.inspect_err(|error| assert_eq!(*error, Error::NoSpace))
                .ok()
        };
        let made: Vec<_> = (0..).map_while(attempt).collect();
        assert!(self.fs.usage().inode_table_blocks > self.free_at_first / 2);
        made
    }

    fn fill_with_files(&self) -> Vec<String> {
        self.fill(|number| {
            let name = number.to_string();
            self.fs.make(&name, NewFile::File).map(|_| name)
        })
    }

    fn remove(&self, names: &[String]) {
        names.iter().for_each(|name| self.fs.remove(name).unwrap());
    }

    fn crash(self) -> Self {
        drop(self.fs);
        let fs = FileSystem::mount(
            self.image.clone(),
            self.platform.clone(),
            &Default::default(),
        );
        Self {
            fs: fs.unwrap(),
            ..self
        }
    }

    #[track_caller]
    fn assert_free_again(self, case: impl std::fmt::Display) {
        let share = self.fs.usage().free_blocks as f64 / self.free_at_first as f64;
        println!("{case}: {:.1}% is free again", 100.0 * share);
        assert!(share >= 0.95, "{case}: {share}");
        self.fs.unmount().unwrap();
        assert_eq!(nova::check::check(&*self.image).unwrap().problems, []);
    }
}

#[test]
fn an_image_filled_with_empty_files_is_free_again_once_they_are_removed() {
    for mode in PROTECTIONS {
        for order in ["oldest first", "newest first", "scattered"] {
            let device = Device::new(mode);
            let mut names = device.fill_with_files();
            match order {
                "newest first" => names.reverse(),
                "scattered" => fastrand::Rng::with_seed(1).shuffle(&mut names),
                _ => {}
            }
            device.remove(&names);
            device.assert_free_again(format_args!("{mode}, {order}"));
        }
    }
}

#[test]
fn survivors_keep_their_numbers_and_pin_only_their_own_pages() {
    let device = Device::new(Mode::FULL);
    let mut names = device.fill_with_files();
    let survivors: Vec<_> = (1..=20)
        .map(|part| names.swap_remove(names.len() * part / 20 - 1))
        .collect();
    let stats = |fs: &FileSystem| Vec::from_iter(survivors.iter().map(|name| fs.stat_of(name)));
    let (before, gone) = (stats(&device.fs), device.fs.stat_of(&names[50_000]).ino);
    device.remove(&names);
    assert_eq!(device.fs.node(gone).err(), Some(Error::Stale));
    let device = device.crash();
    assert_eq!(stats(&device.fs), before);

    // The gaps are filled again before the tables get longer.
    let made = device.fill(|number| {
        let name = format!("n{number}");
        Ok((device.fs.make(&name, NewFile::File)?.ino(), name))
    });
    assert!(made.len() * 100 > names.len() * 98, "{}", made.len());
    assert!(
        made.iter()
            .all(|&(ino, _)| ino < names.len() as u64 * 11 / 10)
    );
    made.iter()
        .for_each(|(_, name)| device.fs.remove(name).unwrap());
    assert_eq!(stats(&device.fs), before);
    device.assert_free_again("with survivors");
}

#[test]
fn tables_are_given_back_after_a_snapshot_a_rollback_or_a_crash() {
    let device = Device::new(Mode::FULL);
    let mut names = device.fill_with_files();
    device.remove(&names.split_off(names.len() * 2 / 3));
    device.fs.create_snapshot(b"s", ROOT).unwrap();
    // A removed file that a snapshot holds needs a log, so there is room to remove only some.
    // Each of those pins a page of its own.
    let mut held = 0;
    names.retain(|name| {
        let is_held = name.parse::<u64>().unwrap() / 8 % 32 == 0 && device.fs.remove(name).is_ok();
        held += u64::from(is_held);
        !is_held
    });
    assert!(2 * held > device.free_at_first / 20, "{held}");
    device.fs.delete_snapshot(b"s", ROOT).unwrap();
    device.remove(&names);
    while device.fs.reclaim().unwrap() {}
    device.assert_free_again("held by a snapshot");

    let mut device = Device::new(Mode::METADATA);
    device.fs.create_snapshot(b"empty", ROOT).unwrap();
    device.fill_with_files();
    device.fs.rollback(b"empty", false, ROOT).unwrap();
    device.assert_free_again("rolled back");

    let device = Device::new(Mode::FULL);
    let flags = OpenFlags::TEMPORARY | OpenFlags::WRITE;
    let _open = device.fill(|_| device.fs.open_as("/", flags, ROOT));
    device.crash().assert_free_again("open at a crash");
}

/// Many lanes, so that each keeps few spare pages: three, or without replicas seven.
fn with_little_to_spare(mut mode: Mode) -> Mode {
    mode.lanes = 16;
    mode
}

fn steps(verb: &str, files: std::ops::Range<u64>) -> String {
    each(files, |n| format!("{verb} f{n}"))
}

fn table_blocks(machine: &Machine) -> u64 {
    machine.fs().usage().inode_table_blocks
}

fn layout_head(media: &dyn Media) -> u64 {
    let mut block = [0; 8];
    media.load(LAYOUT_HEAD, &mut block[..5]).unwrap();
    u64::from_le_bytes(block) * PAGE
}

#[test]
fn files_that_come_and_go_at_any_size_of_table_leave_it_and_the_format_alone() {
    for lanes in [2, 16, 256] {
        let mut mode = Mode::FULL;
        mode.lanes = lanes;
        let mut machine = machine(mode, "");
        for file in 0..300 {
            let sizes = ["create a", "create b", "unlink a", "unlink b"].map(|step| {
                machine.run(step).unwrap();
                table_blocks(&machine)
            });
            assert!(sizes.is_sorted(), "{lanes} lanes, {file} files: {sizes:?}");
            machine.run(&format!("create f{file}")).unwrap();
        }
        machine.run("crash; remount").unwrap();
        let info = machine.fs().info();
        assert_eq!((info.version, info.features), (1, Features::empty()));
    }
}

#[test]
fn the_layout_log_stays_short_and_keeps_the_bad_blocks() {
    let setup = "create a; append a 8192; poison a 0; ?machine-check a 0";
    let mut machine = machine(with_little_to_spare(Mode::FULL), setup);
    let (fs, file) = (machine.fs(), machine.fs().at("a").unwrap());
    let lost = fs.locate(&file, 1).unwrap().unwrap();
    [0, 512]
        .into_iter()
        .for_each(|strip| machine.media().poison(lost + strip));
    assert_eq!(fs.media_error(lost), Ok(false));
    drop(file);
    let (head, before) = (layout_head(&**machine.media()), fs.usage().free_blocks);
    let mut heads = vec![];
    for _ in 0..60 {
        machine
            .run(&(steps("create", 0..400) + &steps("unlink", 0..400)))
            .unwrap();
        heads.push(layout_head(&**machine.media()));
    }
    assert!(heads.iter().any(|&later| later != head));
    let taken = before - machine.fs().usage().free_blocks;
    assert!(
        taken <= 2 * (3 + 2 + 2),
        "spare pages, the layout log and the root's take {taken}"
    );
    let platform = machine.platform().clone();
    let fs = FileSystem::mount(machine.media().power_cut(), platform, &Default::default()).unwrap();
    assert_eq!(fs.counters().bad_blocks, 2);
    let read = |page| fs.read(&fs.at("a").unwrap(), page * PAGE, &mut [0; 9]);
    assert_eq!((read(0), read(1).is_err()), (Ok(9), true));
}

/// Explores the steps of `script` that replace the layout log, the first two that shrink a table,
/// and the first that grows one. Returns how many there were of each.
fn explore_changes(explorer: &mut Explorer, setup: &str, script: &str) -> [u32; 3] {
    let [mut scout, mut machine] = [(); 2].map(|()| machine(explorer.mode, setup));
    let mut counts = [0; 3];
    for step in script.split(';') {
        scout.run(step).unwrap();
        let (before, after) = (table_blocks(&machine), table_blocks(&scout));
        let replaced = layout_head(&**machine.media()) != layout_head(&**scout.media());
        let due = [
            replaced,
            after < before && counts[1] < 2,
            after > before && counts[2] < 1,
        ];
        match due.iter().position(|&is_due| is_due) {
            Some(kind) => {
                counts[kind] += 1;
                explorer.explore_on(&mut machine, step).unwrap();
            }
            None => machine.run(step).unwrap(),
        }
    }
    assert_eq!(machine.fs().info().features, Features::SPARSE_TABLES);
    machine.audit().unwrap();
    counts
}

in_every_mode!(a_crash_as_a_table_shrinks_and_fills_again);
fn a_crash_as_a_table_shrinks_and_fills_again(mode: Mode) {
    let mut explorer = explorer(with_little_to_spare(mode), 16, 32);
    let (create, unlink) = (steps("create", 0..450), steps("unlink", 0..450));
    let script = format!("{unlink} {create}").repeat(10);
    let counts = explore_changes(&mut explorer, &format!("{create} create last"), &script);
    assert!(counts[0] > 0 && counts[1..] == [2, 1], "{counts:?}");
    println!("{mode}: {}", explorer.coverage);
}

#[test]
fn a_crash_on_each_other_way_to_an_empty_table() {
    let (create, unlink) = (steps("create", 0..170), steps("unlink", 0..170));
    let nameless = each(0..170, |n| format!("tmpfile #{n} /"));
    let filler = fill_with(|index, length| format!("?allocate-keep big {} {length}", index << 30));
    let full = format!("create big; {create} {filler}");
    for (setup, script) in [
        (
            format!("{create} snapshot s; {unlink} forget s"),
            "reclaim".into(),
        ),
        (format!("snapshot s; {create}"), "rollback s".into()),
        (nameless.clone(), "remount".into()),
        (nameless, each(0..170, |n| format!("close #{n}"))),
        (create, each(1..170, |n| format!("rename f{} f{n}", n - 1))),
        (full, unlink),
    ] {
        let mut explorer = explorer(with_little_to_spare(Mode::FULL), 4, 48);
        let counts = explore_changes(&mut explorer, &setup, &script);
        assert!(counts[1] > 0, "nothing was given back in {script}");
        println!("{script:.12}: {}", explorer.coverage);
    }
}

#[test]
fn a_layout_log_damaged_at_random_gives_results_or_errors() {
    let mode = with_little_to_spare(Mode::NONE);
    let files = steps("create", 0..500) + &steps("unlink", 5..499) + &steps("create", 100..400);
    let mut machine = machine(mode, &(files + &steps("unlink", 100..400)));
    for image in [
        machine.media().power_cut(),
        machine.unmounted_image().unwrap(),
    ] {
        let lines = (0..63).map(|line| layout_head(&*image) + 64 * line);
        let kind = |line: u64| {
            let mut kind = [0];
            image.load(line + 4, &mut kind).unwrap();
            kind[0]
        };
        let lines: Vec<_> = lines
            .filter(|&line| matches!(kind(line), 8 | 14 | 15))
            .collect();
        assert!(lines.iter().any(|&line| kind(line) == 14));
        assert!(fuzz_lines(mode, &image, &lines, 500) > 50);
    }
}
