//! Both sides of every limit.

use nova::sim::{Machine, Mode, SimMedia, SimPlatform};
use nova::{Error, FallocateMode, NewFile, RenameMode, XattrMode};

use crate::support::{MIB, PAGE, Paths, ROOT, each, errno, machine, sized};

#[test]
fn a_name_has_up_to_255_bytes() {
    let (longest, too_long) = ("n".repeat(255), "n".repeat(256));
    let machine = machine(
        Mode::FULL,
        &format!("create {longest}; snapshot {longest}; crash"),
    );
    let (fs, root) = (machine.fs(), machine.fs().root());
    let refused = Some(Error::NameTooLong);
    assert_eq!(fs.make(&too_long, NewFile::File).err(), refused);
    assert_eq!(fs.at(&too_long).err(), refused);
    assert_eq!(
        fs.rename(
            root,
            longest.as_bytes(),
            root,
            too_long.as_bytes(),
            RenameMode::Replace,
            ROOT
        )
        .err(),
        refused
    );
    assert_eq!(fs.create_snapshot(too_long.as_bytes(), ROOT).err(), refused);
}

#[test]
fn a_path_has_up_to_4096_bytes_with_its_terminator() {
    let longest = "./".repeat(2047) + "f";
    let machine = machine(Mode::FULL, &format!("create f; symlink {longest} s; crash"));
    let (fs, too_long) = (machine.fs(), format!("/{longest}"));
    assert_eq!(fs.at(&longest).unwrap().ino(), fs.at("s").unwrap().ino());
    assert_eq!(fs.at(&too_long).err(), Some(Error::NameTooLong));
    assert_eq!(
        fs.make("t", NewFile::Symlink(too_long.as_bytes())).err(),
        Some(Error::NameTooLong)
    );
}

#[test]
fn a_path_leads_through_up_to_40_symlinks() {
    let chain = each(1..=41, |n| format!("symlink s{} s{n}", n - 1));
    let machine = machine(Mode::FULL, &format!("create s0; {chain} symlink . here"));
    let fs = machine.fs();
    assert!(fs.at("s40").is_ok() && fs.at(&"here/".repeat(40)).is_ok());
    assert_eq!(fs.at("s41").err(), Some(Error::SymlinkLoop));
    assert_eq!(fs.at("here/s40").err(), Some(Error::SymlinkLoop));
}

#[test]
fn an_image_has_32_mib_to_1_tib() {
    for size in [32 * MIB, 1 << 40] {
        machine(
            sized(Mode::FULL, size),
            "create f; append f 9000; remount; append f 1; crash",
        );
    }
    for size in [32 * MIB - PAGE, (1 << 40) + PAGE] {
        let platform = SimPlatform::at(Default::default());
        let refusal = nova::format(SimMedia::new(size), platform, &Default::default()).unwrap_err();
        assert!(
            refusal.to_string().contains("between 32 MiB and 1 TiB"),
            "{refusal}"
        );
    }
}

#[test]
fn an_image_has_1_to_256_lanes() {
    for (lanes, allowed) in [(0, false), (1, true), (256, true), (257, false)] {
        let mut mode = Mode::FULL;
        mode.lanes = lanes;
        let result =
            Machine::new(mode).and_then(|mut machine| machine.run("lane 255; create f; crash"));
        assert_eq!(result.is_ok(), allowed, "{lanes} lanes: {result:?}");
    }
}

#[test]
fn a_file_has_up_to_1_pib() {
    const PIB: u64 = 1 << 50;
    let machine = machine(
        Mode::FULL,
        &format!("create f; truncate f {PIB}; write f {} 1; crash", PIB - 1),
    );
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let refused = Some(Error::FileTooLarge);
    assert_eq!(fs.append(&file, b"x", ROOT).err(), refused);
    assert_eq!(fs.truncate(&file, PIB + 1, ROOT).err(), refused);
    for offset in [PIB - 1, u64::MAX] {
        assert_eq!(fs.write(&file, offset, b"xx", ROOT).err(), refused);
        assert_eq!(
            fs.fallocate(&file, FallocateMode::Allocate, offset, 2, ROOT)
                .err(),
            refused
        );
    }
    assert_eq!(
        fs.fallocate(&file, FallocateMode::Allocate, 0, PIB, ROOT),
        Err(Error::NoSpace)
    );
    machine.verify().unwrap();
}

#[test]
fn a_file_has_up_to_65000_names() {
    let mut machine = machine(Mode::NONE, "create f");
    let link = |machine: &Machine, n: u32| {
        let fs = machine.fs();
        fs.link(
            &fs.at("f").unwrap(),
            fs.root(),
            n.to_string().as_bytes(),
            ROOT,
        )
    };
    (2..=65_000).for_each(|n| link(&machine, n).unwrap());
    machine.run("remount").unwrap();
    assert_eq!(link(&machine, 0), Err(Error::TooManyLinks));
    assert_eq!(machine.fs().stat_of("f").links, 65_000);
}

#[test]
fn an_attribute_has_up_to_255_bytes_of_name_and_64_kib_of_value() {
    let name = format!("user.{}", "n".repeat(250));
    let machine = machine(
        Mode::FULL,
        &format!("create f; setxattr f {name} 65536; crash"),
    );
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    assert_eq!(
        errno(fs.set_xattr(&file, b"user.a", &vec![0; 65_537], XattrMode::Any, ROOT)),
        7
    );
    assert_eq!(
        errno(fs.set_xattr(&file, (name + "n").as_bytes(), b"", XattrMode::Any, ROOT)),
        34
    );
}

/// Blocks this close together cannot hold the two copies of more metadata.
const DEAD_ZONE: u64 = MIB / PAGE + 1;

/// Calls `make` with new names until it fails, and returns how often it worked.
fn until_full(make: impl Fn(&str) -> nova::Result<()>) -> usize {
    let (count, error) = (0..)
        .find_map(|n: usize| Some((n, make(&n.to_string()).err()?)))
        .unwrap();
    assert_eq!(error, Error::NoSpace);
    count
}

#[test]
fn files_are_limited_only_by_space() {
    let mut machine = machine(Mode::FULL, "");
    let count = until_full(|name| machine.fs().make(name, NewFile::File).map(drop));
    assert!(
        count > 60_000 && machine.fs().usage().free_blocks <= DEAD_ZONE,
        "{count} files"
    );
    machine.run("remount").unwrap();
    assert_eq!(machine.fs().names("/").len(), count);
    (0..count).for_each(|n| machine.fs().remove(&n.to_string()).unwrap());
    machine.audit().unwrap();
}

#[test]
fn snapshots_are_limited_only_by_space() {
    let mut machine = machine(Mode::FULL, &format!("create f; allocate f 0 {}", 24 * MIB));
    let count = until_full(|name| machine.fs().create_snapshot(name.as_bytes(), ROOT));
    assert!(
        count > 10_000 && machine.fs().usage().free_blocks <= DEAD_ZONE,
        "{count} snapshots"
    );
    machine.run("remount").unwrap();
    assert_eq!(machine.fs().snapshots().len(), count);
    (0..count).for_each(|n| {
        machine
            .fs()
            .delete_snapshot(n.to_string().as_bytes(), ROOT)
            .unwrap()
    });
    machine.audit().unwrap();
}

#[test]
fn a_directory_holds_a_million_files() {
    let machine = machine(sized(Mode::NONE, 512 * MIB), "");
    (0..1_000_000).for_each(|n| drop(machine.fs().make(&n.to_string(), NewFile::File).unwrap()));
    let recovered = machine.boot(machine.media().power_cut()).unwrap();
    let fs = recovered.fs();
    assert!(
        fs.names("/")
            .into_iter()
            .eq((0..1_000_000).map(|n| n.to_string()))
    );
    (0..1_000_000)
        .step_by(97)
        .for_each(|n| fs.remove(&n.to_string()).unwrap());
}
