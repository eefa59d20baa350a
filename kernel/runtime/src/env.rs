//! What the parent passed: arguments, and descriptors by name.

#![forbid(unsafe_code)]

use abi::process::StartRecord;
use alloc::vec::Vec;

use crate::Fd;
use crate::sync::Mutex;

static START_BLOCK: Mutex<&[u8]> = Mutex::new(&[]);
static TAKEN: Mutex<Vec<u32>> = Mutex::new(Vec::new());

pub(crate) fn remember(block: &'static [u8]) {
    *START_BLOCK.lock() = block;
}

fn records() -> impl Iterator<Item = StartRecord<'static>> {
    let mut block = *START_BLOCK.lock();
    core::iter::from_fn(move || StartRecord::decode(&mut block))
}

/// The arguments, starting with the program's name.
pub fn args() -> impl Iterator<Item = &'static [u8]> {
    records().filter_map(|record| match record {
        StartRecord::Argument(text) => Some(text),
        _ => None,
    })
}

/// The descriptors that were passed by name and have not been taken. They are only lent.
pub fn descriptors() -> impl Iterator<Item = (&'static [u8], usize)> {
    records().filter_map(|record| match record {
        StartRecord::Descriptor(name, fd) if !TAKEN.lock().contains(&fd) => {
            Some((name, fd as usize))
        }
        _ => None,
    })
}

/// A new descriptor for the one passed as `name`, which stays available.
pub fn descriptor(name: &str) -> Option<Fd> {
    Fd::duplicate_raw(find(name)?).ok()
}

/// Takes the descriptor passed as `name`, so that dropping it gives it up for good.
pub fn take_descriptor(name: &str) -> Option<Fd> {
    let fd = find(name)?;
    let mut taken = TAKEN.lock();
    (!taken.contains(&(fd as u32))).then(|| {
        taken.push(fd as u32);
        Fd::from_raw(fd)
    })
}

fn find(name: &str) -> Option<usize> {
    descriptors().find_map(|(known, fd)| (known == name.as_bytes()).then_some(fd))
}
