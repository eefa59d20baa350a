//! The calls that every contender of the `library` experiment makes. RedoxFS's program and
//! `nova-qemu` both include this file.

use std::time::Instant;

use anyhow::{Result, ensure};

const PAGE: usize = 4096;
const PAGES_PER_FILE: usize = 16;

#[repr(align(4096))]
struct Page([u8; PAGE]);

/// A file system, with names in one directory.
pub trait Contender {
    type File;

    fn create(&mut self, name: &str) -> Result<()>;
    fn open(&mut self, name: &str) -> Result<Self::File>;
    fn write(&mut self, file: &Self::File, offset: u64, bytes: &[u8]) -> Result<()>;
    fn read(&mut self, file: &Self::File, offset: u64, into: &mut [u8]) -> Result<usize>;
    fn size(&mut self, name: &str) -> Result<u64>;
    fn rename(&mut self, from: &str, to: &str) -> Result<()>;
    fn unlink(&mut self, name: &str) -> Result<()>;
}

/// Makes, fills and removes so many files, and returns the nanoseconds of each operation.
pub fn round<C: Contender>(fs: &mut C, files: usize) -> Result<Vec<(&'static str, f64)>> {
    let names = |prefix| Vec::from_iter((0..files).map(|index| format!("{prefix}{index}")));
    let (old, new) = (names('f'), names('g'));
    let mut times = Vec::new();
    let mut time = |name, each: usize, step: &mut dyn FnMut(usize) -> Result<()>| {
        let start = Instant::now();
        (0..files).try_for_each(step)?;
        times.push((
            name,
            start.elapsed().as_nanos() as f64 / (files * each) as f64,
        ));
        anyhow::Ok(())
    };
    let offsets = || (0..PAGES_PER_FILE).map(|page| (page * PAGE) as u64);

    time("create", 1, &mut |index| fs.create(&old[index]))?;
    for (name, page) in [
        ("append 4 KiB", Page([1; PAGE])),
        ("overwrite 4 KiB", Page([2; PAGE])),
    ] {
        time(name, PAGES_PER_FILE, &mut |index| {
            let file = fs.open(&old[index])?;
            offsets().try_for_each(|offset| fs.write(&file, offset, &page.0))
        })?;
    }
    let mut page = Page([0; PAGE]);
    time("read 4 KiB", PAGES_PER_FILE, &mut |index| {
        let file = fs.open(&old[index])?;
        for offset in offsets() {
            let count = fs.read(&file, offset, &mut page.0)?;
            ensure!(
                count == PAGE && page.0[PAGE - 1] == 2,
                "a read gave the wrong bytes"
            );
        }
        Ok(())
    })?;
    time("stat", 1, &mut |index| {
        let size = fs.size(&old[index])?;
        ensure!(
            size == (PAGES_PER_FILE * PAGE) as u64,
            "a file has the wrong size"
        );
        Ok(())
    })?;
    time("rename", 1, &mut |index| {
        fs.rename(&old[index], &new[index])
    })?;
    time("unlink", 1, &mut |index| fs.unlink(&new[index]))?;
    ensure!(
        fs.size(&old[0]).is_err() && fs.size(&new[0]).is_err(),
        "a name outlives rename or unlink"
    );
    Ok(times)
}
