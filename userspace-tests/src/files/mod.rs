//! Tests of the file service through its client library, and what they share.

pub mod calls;
pub mod consistency;
pub mod full;
pub mod limits;
pub mod locks;
pub mod malformed;
pub mod mappings;
pub mod media_errors;
pub mod names;
pub mod permissions;
pub mod programs;
pub mod reboot;
pub mod restart;
pub mod revocation;
pub mod snapshots;

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt::Debug;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, File, Mapping};
use runtime::process::{self, Child, Credentials, ExitStatus};
use runtime::thread;
use runtime::time::Duration;

pub const PAGE: usize = 4096;
const HUGE: usize = 2 << 20;

/// The number of the error that `result` must be.
#[track_caller]
fn errno<T: Debug>(result: fs::Result<T>) -> i32 {
    result.expect_err("the call must fail").errno()
}

/// Bytes that differ from page to page, and from seed to seed.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A new file that holds `contents`, open for reading and writing.
pub fn file_with(path: &str, contents: &[u8]) -> File {
    let file = File::create(path).unwrap();
    file.write_all_at(contents, 0).unwrap();
    file
}

fn open_to_change(path: &str) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// Maps the whole of a file that exists, for loads and stores.
pub fn map_whole(path: &str) -> Mapping {
    let file = open_to_change(path);
    file.map_shared(0, file.metadata().unwrap().size as usize)
        .unwrap()
}

pub fn contents(mapping: &Mapping) -> Vec<u8> {
    let mut bytes = vec![0; mapping.len()];
    mapping.read(0, &mut bytes);
    bytes
}

fn word_in(file: &File, offset: usize) -> u64 {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, offset as u64).unwrap();
    u64::from_ne_bytes(bytes)
}

fn free_blocks() -> u64 {
    fs::usage().unwrap().free_blocks
}

fn become_user(uid: u32, groups: &[u32]) {
    process::set_credentials(&Credentials::new(uid, uid, groups).unwrap()).unwrap();
}

/// Waits until `condition` holds. The harness ends a test that waits for ever.
pub fn eventually(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
fn succeeds(child: Child) {
    assert_eq!(child.wait().unwrap(), ExitStatus::Exited(0));
}

/// The service's reason for the refusal of a page, which must be what killed `child`.
#[track_caller]
fn refusal(child: Child) -> i32 {
    match child.wait().unwrap() {
        ExitStatus::Refused { error, .. } => error.errno,
        other => panic!("the child was to be refused a page, but it {other}"),
    }
}

/// A number in a mapped file, by which a test and its children take turns.
struct Turn(Mapping);

impl Turn {
    fn open() -> Self {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .open("turn")
            .unwrap();
        file.set_len(PAGE as u64).unwrap();
        Self(file.map_shared(0, PAGE).unwrap())
    }

    fn now(&self) -> u64 {
        self.0.word(0).load(Relaxed)
    }

    fn pass(&self) {
        self.0.word(0).fetch_add(1, Relaxed);
    }

    fn wait_for(&self, turn: u64) {
        eventually(|| self.now() >= turn);
    }
}

/// A snapshot that is deleted when this is dropped.
struct Snapshot {
    name: String,
}

impl Snapshot {
    fn take(label: impl core::fmt::Display) -> Self {
        let name = format!("{}-{label}", process::id());
        fs::create_snapshot(&name).unwrap();
        Self { name }
    }

    /// Where it shows `path`, which starts at the current directory.
    fn path(&self, path: &str) -> String {
        let here = fs::current_dir().unwrap();
        let here = str::from_utf8(&here[fs::MOUNT_POINT.len()..]).unwrap();
        format!("/.snapshots/{}{here}/{path}", self.name)
    }

    fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.path(path)).unwrap()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        fs::delete_snapshot(&self.name).unwrap();
    }
}
