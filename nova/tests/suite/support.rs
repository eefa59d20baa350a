//! Shorthand that the tests share.

use std::cell::Cell;
use std::ops::ControlFlow;

use nova::sim::{Machine, Mode};
use nova::{Changes, Credentials, FileSystem, Follow, NewFile, Node, OpenFlags, Result, Stat};

pub const ROOT: &Credentials<'static> = &Credentials::ROOT;
pub const PAGE: u64 = nova::limits::PAGE_SIZE;
pub const MIB: u64 = 1 << 20;
/// One mode for each level of protection.
pub const PROTECTIONS: [Mode; 3] = [Mode::NONE, Mode::METADATA, Mode::FULL];

/// Makes a module of six tests that call `$test` with each mode, so that they run in parallel.
macro_rules! in_every_mode {
    ($test:ident) => {
        mod $test {
            $crate::support::in_every_mode!(@tests $test: none 0, metadata 1,
                metadata_write_protect 2, full 3, full_write_protect 4, relaxed 5);
        }
    };
    (@tests $test:ident: $($name:ident $index:literal),*) => {
        $(#[test]
        fn $name() {
            super::$test(nova::sim::Mode::ALL[$index]);
        })*
    };
}
pub(crate) use in_every_mode;

/// A machine that has run `script`.
#[track_caller]
pub fn machine(mode: Mode, script: &str) -> Machine {
    let mut machine = Machine::new(mode).unwrap();
    machine.run(script).unwrap();
    machine
}

pub fn sized(mut mode: Mode, size: u64) -> Mode {
    mode.size = size;
    mode
}

/// A script with `step(i)` for each `i`.
pub fn each(numbers: impl IntoIterator<Item = u64>, step: impl Fn(u64) -> String) -> String {
    numbers
        .into_iter()
        .map(|number| step(number) + ";")
        .collect()
}

/// A script that appends to a new file `name` until not one more page fits.
pub fn fill(name: &str) -> String {
    format!(
        "create {name}; {}",
        fill_with(|_, length| format!("?append {name} {length}"))
    )
}

/// A script that takes every free block for the file `filler`, and leaves nothing slow to read.
/// Each call's script allocates other pages, so a device can be filled again.
pub fn fill_up() -> String {
    thread_local!(static CALLS: Cell<u64> = const { Cell::new(0) });
    let start = CALLS.replace(CALLS.get() + 1) << 36;
    let grow = |index, length| format!("?allocate-keep filler {} {length}", start + (index << 30));
    format!("?create filler; {}", fill_with(grow))
}

/// A script of `step(index, length)`, with lengths that fall from 16 MiB to one page.
pub fn fill_with(step: impl Fn(u64, u64) -> String) -> String {
    each(0..39, |index| step(index, (16 * MIB) >> (index / 3)))
}

/// The error number of a call that must fail.
#[track_caller]
pub fn errno<T>(result: Result<T>) -> i32 {
    result.err().expect("the call should have failed").errno()
}

pub fn changes(set: impl FnOnce(&mut Changes)) -> Changes {
    let mut changes = Changes::default();
    set(&mut changes);
    changes
}

/// Calls by path from the root, as the superuser.
pub trait Paths {
    fn at(&self, path: &str) -> Result<Node>;
    fn make(&self, path: &str, what: NewFile<'_>) -> Result<Node>;
    fn open_as(&self, path: &str, flags: OpenFlags, who: &Credentials<'_>) -> Result<Node>;
    fn remove(&self, path: &str) -> Result<()>;
    fn put(&self, path: &str, bytes: &[u8]) -> Node;
    fn get(&self, path: &str) -> Vec<u8>;
    fn contents(&self, node: &Node) -> Vec<u8>;
    fn stat_of(&self, path: &str) -> Stat;
    /// A directory's names in the order listed, without `.` and `..`.
    fn names(&self, path: &str) -> Vec<String>;
}

impl Paths for FileSystem {
    fn at(&self, path: &str) -> Result<Node> {
        self.lookup(self.root(), path.as_bytes(), Follow::Yes, ROOT)
    }

    fn make(&self, path: &str, what: NewFile<'_>) -> Result<Node> {
        self.create(self.root(), path.as_bytes(), what, 0o755, ROOT)
    }

    fn open_as(&self, path: &str, flags: OpenFlags, who: &Credentials<'_>) -> Result<Node> {
        self.open(self.root(), path.as_bytes(), flags, 0o644, who)
    }

    fn remove(&self, path: &str) -> Result<()> {
        self.unlink(self.root(), path.as_bytes(), ROOT)
    }

    #[track_caller]
    fn put(&self, path: &str, bytes: &[u8]) -> Node {
        let node = self
            .open_as(path, OpenFlags::CREATE | OpenFlags::WRITE, ROOT)
            .unwrap();
        self.write(&node, 0, bytes, ROOT).unwrap();
        node
    }

    #[track_caller]
    fn get(&self, path: &str) -> Vec<u8> {
        self.contents(&self.at(path).unwrap())
    }

    #[track_caller]
    fn contents(&self, node: &Node) -> Vec<u8> {
        let mut bytes = vec![0; self.stat(node).unwrap().size as usize];
        assert_eq!(self.read(node, 0, &mut bytes), Ok(bytes.len()));
        bytes
    }

    #[track_caller]
    fn stat_of(&self, path: &str) -> Stat {
        self.stat(
            &self
                .lookup(self.root(), path.as_bytes(), Follow::No, ROOT)
                .unwrap(),
        )
        .unwrap()
    }

    #[track_caller]
    fn names(&self, path: &str) -> Vec<String> {
        let mut names = Vec::new();
        let listed = self.read_dir(&self.at(path).unwrap(), 0, |entry| {
            names.push(String::from_utf8_lossy(entry.name).into_owned());
            ControlFlow::Continue(())
        });
        listed.unwrap();
        assert_eq!(names[..2], [".", ".."]);
        names.split_off(2)
    }
}
