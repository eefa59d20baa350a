//! A write load for the host to cut short, and the check of what it left.
//!
//! Each change follows from its number and the changes before it. So a later boot can work out, to
//! the byte, what the files must hold.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use fastrand::Rng;
use nova_client::{self as fs, File};
use runtime::println;

suite! {
    steps: [check, check_and_load],
}

const FILES: usize = 6;
const LARGEST_FILE: usize = 256 << 10;
const LONGEST_WRITE: usize = 96 << 10;

/// Its first member is the file that it changes.
#[derive(Debug)]
enum Change {
    Create(usize),
    /// The offset, and which part of the noise goes there.
    Write(usize, usize, core::ops::Range<usize>),
    Resize(usize, usize),
    Rename(usize, usize),
    Remove(usize),
}

struct Model {
    files: [Option<Vec<u8>>; FILES],
    changes: u64,
    noise: Vec<u8>,
}

impl Model {
    fn new() -> Self {
        let mut noise = alloc::vec![0; 2 * LONGEST_WRITE];
        Rng::with_seed(0).fill(&mut noise);
        Self {
            files: Default::default(),
            changes: 0,
            noise,
        }
    }

    fn next_change(&self) -> Change {
        let mut random = Rng::with_seed(self.changes);
        let file = random.usize(..FILES);
        let Some(contents) = &self.files[file] else {
            return Change::Create(file);
        };
        let longest = random.choice([100, 5000, LONGEST_WRITE]).unwrap();
        let (start, length) = (random.usize(..LONGEST_WRITE), random.usize(1..=longest));
        let last_offset = LARGEST_FILE - length;
        match random.u8(..20) {
            0 => Change::Remove(file),
            1 => Change::Rename(file, (file + random.usize(1..FILES)) % FILES),
            2 => Change::Resize(file, random.usize(..LARGEST_FILE)),
            3..9 => Change::Write(file, contents.len().min(last_offset), start..start + length),
            _ => Change::Write(file, random.usize(..=last_offset), start..start + length),
        }
    }

    fn step(&mut self) {
        match self.next_change() {
            Change::Create(file) => self.files[file] = Some(Vec::new()),
            Change::Write(file, offset, part) => {
                let (contents, end) = (self.files[file].as_mut().unwrap(), offset + part.len());
                contents.resize(end.max(contents.len()), 0);
                contents[offset..end].copy_from_slice(&self.noise[part]);
            }
            Change::Resize(file, size) => self.files[file].as_mut().unwrap().resize(size, 0),
            Change::Rename(from, to) => self.files[to] = self.files[from].take(),
            Change::Remove(file) => self.files[file] = None,
        }
        self.changes += 1;
    }

    /// Makes the next change to the real files.
    fn perform(&self) -> fs::Result<()> {
        let open = |file| File::options().write(true).open(name(file));
        match self.next_change() {
            Change::Create(file) => File::create_new(name(file)).map(drop),
            Change::Write(file, offset, part) => {
                open(file)?.write_all_at(&self.noise[part], offset as u64)
            }
            Change::Resize(file, size) => open(file)?.set_len(size as u64),
            Change::Rename(from, to) => fs::rename(name(from), name(to)),
            Change::Remove(file) => fs::remove_file(name(file)),
        }
    }

    /// The model that the files match. The change in flight is wholly there or wholly absent.
    fn recover(acknowledged: &str) -> Self {
        let mut found: [Option<Vec<u8>>; FILES] = Default::default();
        for entry in fs::read_dir(".").unwrap() {
            let name = String::from_utf8(entry.unwrap().name).unwrap();
            found[name.parse::<usize>().unwrap()] = Some(fs::read(&name).unwrap());
        }
        let mut model = Self::new();
        (0..acknowledged.parse().unwrap()).for_each(|_: u64| model.step());
        if model.files != found {
            let in_flight = model.next_change();
            model.step();
            assert!(
                model.files == found,
                "the files are neither as before nor as after {in_flight:?}"
            );
        }
        model
    }
}

fn name(file: usize) -> String {
    file.to_string()
}

/// Takes the number of changes that were acknowledged.
fn check(arguments: &[&str]) {
    Model::recover(arguments[0]);
}

/// Then prints how many changes have been made, at once and after each further one.
fn check_and_load(arguments: &[&str]) {
    let mut model = Model::recover(arguments[0]);
    loop {
        println!("{}", model.changes);
        model.perform().unwrap();
        model.step();
    }
}
