//! Each invariant, broken by entries whose checksums are right, as a bug in the library would.

use alloc::sync::Arc;
use alloc::vec::Vec;

use zerocopy::{FromBytes, IntoBytes};

use super::{assert_healthy, faults, find, machine, mount, platform, run_repair};
use crate::check::problem::Owner;
use crate::check::repair::Surgeon;
use crate::check::scan::Scan;
use crate::check::{Depth, Fault};
use crate::format::entry::{Blocks, Body, Child, Contents, Entry};
use crate::format::geometry::SystemLog;
use crate::format::log_page::split_tail;
use crate::format::saved::{PackedRecord, Record};
use crate::format::{Pair, ROOT_INO, inode::TAIL};
use crate::inode::table::free_inodes;
use crate::limits::PAGE_SIZE;
use crate::sim::{Mode, SimMedia};
use crate::{Error, Features, FileKind, FileSystem, Structure};

const TREE: &str = "create a; append a 8192; create b; mkdir d; mkdir d/e; symlink a l
    create old; append old 10; snapshot s; unlink old";

struct Forgery(Arc<SimMedia>);

impl Forgery {
    fn new() -> Self {
        Self(machine(Mode::FULL, TREE).unmounted_image().unwrap())
    }

    fn scan(&self) -> Scan<'_> {
        Scan::of(&*self.0, Depth::Metadata, &mut |_, _| {}).unwrap()
    }

    fn ino(&self, path: &str) -> u64 {
        find(&mount(&self.0), path).unwrap().ino()
    }

    fn first_block(&self, path: &str) -> u64 {
        let fs = mount(&self.0);
        fs.locate(&find(&fs, path).unwrap(), 0).unwrap().unwrap() / PAGE_SIZE
    }

    fn append_to(&self, owner: Owner, view: usize, body: Body) {
        let scan = self.scan();
        let mut surgeon = Surgeon::begin(&scan, self.0.clone(), platform()).unwrap();
        let log = surgeon.read_log(owner).unwrap();
        let mut entries = log.entries();
        entries.push(scan.entry_in(view, body));
        surgeon.replace_log(owner, entries).unwrap();
    }

    /// Adds an entry that only the live tree sees.
    fn append(&self, path: &str, body: Body) {
        self.append_to(Owner::File(self.ino(path)), 1, body);
    }

    fn bind(&self, directory: &str, name: &[u8], ino: u64, kind: FileKind, cookie: u64) {
        let child = Some(Child { ino, kind, cookie });
        self.append(directory, Body::Name { name, child });
    }

    /// Changes the checkpoint's records where they are. They fit in one entry.
    fn edit_checkpoint(&self, edit: impl Fn(Record) -> Record) {
        let scan = self.scan();
        let (reader, geometry) = (&scan.reader, &scan.reader.geometry);
        let mut reader = reader.settled();
        let inode = reader.load_copies(geometry.system_inode(SystemLog::Checkpoint), 64, WHAT);
        let [tail, primary, replica] =
            [TAIL as usize, 16, 24].map(|at| reader.word(&inode, at, WHAT).unwrap());
        let place: Pair = geometry.pair_of_blocks(primary, replica, 1).unwrap().at(64);
        let mut bytes = alloc::vec![0; split_tail(tail).1 - 64];
        assert!(reader.load(place.primary, &mut bytes));
        let entry = Entry::decode(&bytes, place.primary, geometry).unwrap();
        let Body::Saved(saved) = entry.body else {
            panic!("{entry:?}")
        };
        let records = <[PackedRecord]>::ref_from_bytes(saved).unwrap().iter();
        let records: Vec<_> = records
            .map(|record| edit(record.unpack().unwrap()).pack())
            .collect();
        let mut forged = alloc::vec![0; entry.size()];
        Entry {
            body: Body::Saved(records.as_bytes()),
            ..entry
        }
        .encode(&mut forged, place.primary, true);
        place
            .copies()
            .for_each(|copy| self.0.scribble(copy, &forged));
    }

    /// The checker must find the fault, and a repair must leave a healthy image.
    #[track_caller]
    fn expect(&self, is_expected: impl Fn(&Fault) -> bool) {
        let found = faults(&self.0);
        assert!(found.iter().any(is_expected), "{found:?}");
        assert_eq!(run_repair(&self.0), Ok(true));
        assert_healthy(&self.0);
        assert_eq!(run_repair(&self.0), Ok(false));
    }
}

const WHAT: Structure = Structure::Checkpoint;

fn extent(pages: core::ops::Range<u64>, first: u64, contents: Contents) -> Body<'static> {
    let (size, blocks) = (pages.end * PAGE_SIZE, Some(Blocks { first, contents }));
    Body::Extent {
        pages,
        blocks,
        size,
    }
}

#[test]
fn a_wrong_link_count() {
    for links in [0, 2] {
        let image = Forgery::new();
        image.append("a", Body::Links { links, parent: 0 });
        image.expect(|fault| {
            *fault
                == Fault::LinkCount {
                    recorded: links,
                    names: 1,
                }
        });
        let fs = mount(&image.0);
        let stat = fs.stat(&find(&fs, "a").unwrap()).unwrap();
        assert_eq!((stat.links, stat.pages), (1, 2));
    }
}

#[test]
fn a_wrong_link_count_in_a_snapshot_alone() {
    let image = Forgery::new();
    image.append(
        "a",
        Body::Links {
            links: 1,
            parent: 0,
        },
    );
    image.append_to(
        Owner::File(image.ino("a")),
        0,
        Body::Links {
            links: 3,
            parent: 0,
        },
    );
    let problems = crate::check::check(&*image.0).unwrap().problems;
    assert_eq!(problems[0].path.as_deref(), Some(&b"/.snapshots/s/a"[..]));
    image.expect(|fault| matches!(fault, Fault::LinkCount { recorded: 3, .. }));
}

#[test]
fn a_wrong_parent() {
    let image = Forgery::new();
    image.append(
        "d/e",
        Body::Links {
            links: 1,
            parent: ROOT_INO,
        },
    );
    image.expect(|fault| {
        matches!(
            fault,
            Fault::WrongParent {
                recorded: ROOT_INO,
                ..
            }
        )
    });
}

#[test]
fn a_file_without_a_name() {
    let image = Forgery::new();
    let ino = image.ino("d");
    image.append(
        "/",
        Body::Name {
            name: b"d",
            child: None,
        },
    );
    image.expect(|fault| *fault == Fault::Unreachable);
    find(&mount(&image.0), &alloc::format!("lost+found/#{ino}/e")).unwrap();
}

#[test]
fn a_name_without_a_file() {
    for (ino, kind) in [
        (41, FileKind::File),
        (1 << 30, FileKind::File),
        (Forgery::new().ino("a"), FileKind::Fifo),
    ] {
        let image = Forgery::new();
        image.bind("d", b"x", ino, kind, 99);
        image.expect(|fault| *fault == Fault::DanglingName);
    }
}

#[test]
fn a_reserved_name_or_a_shared_cookie() {
    for (name, cookie) in [(&b".snapshots"[..], 99), (b"x", 3)] {
        let image = Forgery::new();
        image.bind("/", name, image.ino("b"), FileKind::File, cookie);
        image.expect(|fault| *fault == Fault::ClashingName);
    }
}

#[test]
fn a_directory_with_two_names() {
    let image = Forgery::new();
    image.bind("/", b"again", image.ino("d/e"), FileKind::Directory, 99);
    image.expect(|fault| *fault == Fault::SecondName);
    find(&mount(&image.0), "d/e").unwrap();
}

#[test]
fn a_directory_within_itself() {
    let image = Forgery::new();
    image.bind("d/e", b"loop", image.ino("d"), FileKind::Directory, 99);
    image.append(
        "/",
        Body::Name {
            name: b"d",
            child: None,
        },
    );
    image.expect(|fault| *fault == Fault::Cycle);
}

#[test]
fn a_block_with_two_owners() {
    let table = |image: &Forgery| image.scan().place_of(ROOT_INO).unwrap().primary / PAGE_SIZE;
    let owners: [&dyn Fn(&Forgery) -> u64; 3] = [
        &|image| image.first_block("a"),
        &|image| image.first_block(".snapshots/s/old"),
        &table,
    ];
    for block_of in owners {
        let image = Forgery::new();
        image.append("b", extent(0..1, block_of(&image), Contents::Written));
        image.expect(|fault| matches!(fault, Fault::SharedBlocks { .. }));
    }
}

#[test]
fn a_snapshot_open_to_stores() {
    let image = Forgery::new();
    let exposed = extent(0..1, image.first_block("a"), Contents::Exposed);
    image.append_to(Owner::File(image.ino("a")), 0, exposed);
    image.expect(|fault| *fault == Fault::ExposedInSnapshot { pages: 0..1 });
}

#[test]
fn a_symlink_without_a_target() {
    let image = Forgery::new();
    image.append(
        "l",
        Body::Value {
            name: b"",
            offset: 0,
            bytes: b"",
        },
    );
    image.expect(|fault| *fault == Fault::NoTarget);
}

#[test]
fn an_entry_in_the_wrong_kind_of_log() {
    let image = Forgery::new();
    image.append(
        "a",
        Body::Name {
            name: b"x",
            child: None,
        },
    );
    image.expect(|fault| matches!(fault, Fault::LostMetadata { .. }));
}

#[test]
fn a_snapshot_taken_twice() {
    let image = Forgery::new();
    image.append_to(
        Owner::System(SystemLog::Snapshots),
        1,
        Body::Snapshot { id: 1, name: b"t" },
    );
    image.expect(|fault| *fault == Fault::DuplicateSnapshot);
}

#[test]
fn a_leaked_block() {
    let image = Forgery::new();
    image.edit_checkpoint(|record| match record {
        Record::FreeBlocks(blocks) if blocks.end - blocks.start > 1000 => {
            Record::FreeBlocks(blocks.start..blocks.end - 500)
        }
        other => other,
    });
    image.expect(|fault| matches!(fault, Fault::LeakedBlocks { .. }));
}

#[test]
fn a_block_both_used_and_free() {
    let image = Forgery::new();
    let block = image.first_block("a");
    image.edit_checkpoint(|record| match record {
        Record::FreeInodes { .. } => Record::FreeBlocks(block..block + 1),
        other => other,
    });
    assert!(faults(&image.0).contains(&Fault::WrongFreeInodes { lane: 0 }));
    image.expect(|fault| {
        *fault
            == Fault::FreeBlocksInUse {
                blocks: block..block + 1,
            }
    });
}

#[test]
fn a_manifest_that_forgets() {
    let image = Forgery::new();
    image.edit_checkpoint(|record| match record {
        Record::Held { .. } => Record::Manifest(1),
        other => other,
    });
    image.expect(|fault| *fault == Fault::WrongManifests);
}

/// Gives lane 1 a table of one page, far from its start.
fn add_distant_page(image: &Forgery, page: u32) {
    let scan = image.scan();
    let mut surgeon = Surgeon::begin(&scan, image.0.clone(), platform()).unwrap();
    let (start, _) = surgeon.space.allocate_pages(&surgeon.store, 0, 1).unwrap();
    surgeon.store.write_copies(start, &free_inodes(start));
    let run = Body::TableAt {
        lane: 1,
        page,
        pages: 1,
        start,
    };
    let layout = Owner::System(SystemLog::Layout);
    let log = surgeon.read_log(layout).unwrap();
    let mut entries = log.entries();
    entries.push(scan.entry_in(1, run));
    surgeon.replace_log(layout, entries).unwrap();
}

#[test]
fn a_feature_that_is_not_declared() {
    let image = Forgery::new();
    add_distant_page(&image, 200_000_000);
    image.expect(|fault| *fault == Fault::UndeclaredFeature);
    assert_eq!(mount(&image.0).info().features, Features::SPARSE_TABLES);
}

#[test]
fn a_table_that_makes_no_sense_is_refused_and_left_alone() {
    let forgeries: [&dyn Fn(&Forgery); 3] = [
        &|image| add_distant_page(image, u32::MAX),
        &|image| (0..2).for_each(|_| add_distant_page(image, 9)),
        &|image| {
            let gap = Body::DropTable {
                lane: 0,
                page: 0,
                pages: 2,
            };
            image.append_to(Owner::System(SystemLog::Layout), 1, gap);
        },
    ];
    for forge in forgeries {
        let image = Forgery::new();
        forge(&image);
        let before = image.0.fingerprint();
        let mounted = FileSystem::mount(image.0.fork(), platform(), &Default::default());
        for error in [run_repair(&image.0).unwrap_err(), mounted.unwrap_err()] {
            let what = Structure::InodeTable;
            assert!(
                matches!(error, Error::Corrupt { what: found, .. } if found == what),
                "{error}"
            );
        }
        assert_eq!(image.0.fingerprint(), before);
    }
}

#[test]
fn lost_and_found_extends_a_full_table_that_has_a_gap() {
    let mut mode = Mode::FULL;
    mode.lanes = 32;
    let each = |verb, files: core::ops::Range<u32>| -> alloc::string::String {
        files.map(|n| alloc::format!("{verb} f{n};")).collect()
    };
    // Of four pages, the second is kept spare and filled again, and the third is given back.
    let script = each("create", 1..128) + &each("unlink", 32..96) + &each("create", 32..64);
    let image = Forgery(machine(mode, &script).unmounted_image().unwrap());
    let table = &image.scan().tables[0];
    assert!(table.free.is_empty() && table.runs.pages().iter().eq([0..2, 3..4]));
    let (ino, name) = (image.ino("f100"), b"f100");
    image.append("/", Body::Name { name, child: None });
    image.expect(|fault| *fault == Fault::Unreachable);
    find(&mount(&image.0), &alloc::format!("lost+found/#{ino}")).unwrap();
}
