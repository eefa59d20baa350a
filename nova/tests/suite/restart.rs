//! What a successor needs in order to finish a dead instance's requests exactly once.

use std::sync::{Arc, Mutex};

use nova::sim::{Mode, SimMedia, SimPlatform};
use nova::{
    Commit, FileSystem, MountOptions, NewFile, OpenFlags, Platform, RenameMode, Result, Timestamp,
};

use crate::support::{PROTECTIONS, Paths, ROOT, machine};

const SETUP: &str = "mkdir d; create f; append f 5000; create g; snapshot old; write f 0 10";

/// Keeps the commits that it is told of.
#[derive(Default)]
struct Witness(Mutex<Vec<Commit>>);

impl Platform for Witness {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn random(&self) -> u64 {
        7
    }

    fn before_commit(&self, commit: &Commit) {
        let kept = Commit::from_words(commit.to_words());
        self.0.lock().unwrap().push(kept);
    }
}

type Call = fn(&FileSystem) -> Result<()>;
type Effect = fn(&FileSystem) -> bool;

const CALLS: &[(&str, Call, Effect)] = &[
    (
        "append",
        |fs| fs.append(&fs.at("f")?, &[1; 4096], ROOT).map(drop),
        |fs| fs.stat_of("f").size > 5000,
    ),
    (
        "small write",
        |fs| fs.write(&fs.at("f")?, 8, b"new", ROOT),
        |fs| fs.get("f")[8..11] == *b"new",
    ),
    (
        "truncate",
        |fs| fs.truncate(&fs.at("f")?, 100, ROOT),
        |fs| fs.stat_of("f").size == 100,
    ),
    (
        "create",
        |fs| fs.make("d/new", NewFile::File).map(drop),
        |fs| fs.at("d/new").is_ok(),
    ),
    (
        "link",
        |fs| fs.link(&fs.at("f")?, fs.root(), b"d/f", ROOT),
        |fs| fs.at("d/f").is_ok(),
    ),
    ("unlink", |fs| fs.remove("f"), |fs| fs.at("f").is_err()),
    (
        "rename",
        |fs| fs.rename(fs.root(), b"f", fs.root(), b"g", RenameMode::Replace, ROOT),
        |fs| fs.at("f").is_err(),
    ),
    (
        "snapshot",
        |fs| fs.create_snapshot(b"new", ROOT),
        |fs| fs.snapshots().len() == 2,
    ),
    (
        "forget",
        |fs| fs.delete_snapshot(b"old", ROOT),
        |fs| fs.snapshots().is_empty(),
    ),
];

fn restart(media: Arc<SimMedia>, open: &[u64]) -> (FileSystem, Vec<nova::Node>) {
    let platform = SimPlatform::at(Timestamp::default());
    FileSystem::restart(media, platform, &MountOptions::default(), open).unwrap()
}

#[test]
fn a_commit_happened_exactly_when_its_effect_survives() {
    for (mode, &(name, call, effect)) in PROTECTIONS
        .into_iter()
        .flat_map(|mode| CALLS.iter().map(move |call| (mode, call)))
    {
        let (media, witness) = (
            machine(mode, SETUP).media().fork(),
            Arc::new(Witness::default()),
        );
        let fs = FileSystem::mount(media.clone(), witness.clone(), &mode.mount_options()).unwrap();
        let (result, recording) = media.record(|| call(&fs));
        result.unwrap();
        let [commit] = witness.0.lock().unwrap()[..] else {
            panic!("{name} in {mode} did not have exactly one commit");
        };
        let mut seen = [false; 2];
        for state in recording
            .crash_points
            .iter()
            .flat_map(|point| point.states(16, 1))
        {
            let media = state.media();
            let happened = commit.happened(&*media);
            assert_eq!(
                effect(&restart(media, &[]).0),
                happened,
                "{name} in {mode}, {state}"
            );
            seen[usize::from(happened)] = true;
        }
        assert_eq!(seen, [true; 2], "{name} in {mode}");
    }
}

#[test]
fn a_restart_keeps_the_nameless_files_that_are_open_and_frees_the_rest() {
    let machine = machine(
        Mode::FULL,
        "create kept; create dropped; append dropped 9000",
    );
    let fs = machine.fs();
    let (kept, _dropped) = (fs.put("kept", b"still here"), fs.at("dropped").unwrap());
    let temporary = fs
        .open_as(".", OpenFlags::TEMPORARY | OpenFlags::WRITE, ROOT)
        .unwrap();
    ["kept", "dropped"]
        .into_iter()
        .try_for_each(|name| fs.remove(name))
        .unwrap();

    let (successor, orphans) = restart(machine.media().fork(), &[kept.ino(), temporary.ino()]);
    assert_eq!(successor.usage().inodes, 3);
    assert_eq!(
        successor.contents(&successor.node(kept.ino()).unwrap()),
        b"still here"
    );
    let temporary = successor.node(temporary.ino()).unwrap();
    successor
        .link(&temporary, successor.root(), b"named", ROOT)
        .unwrap();
    drop((orphans, temporary));
    assert_eq!(successor.usage().inodes, 2);
    assert_eq!(successor.names("/"), ["named"]);
}
