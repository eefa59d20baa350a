//! The thesis's single-thread microbenchmarks. They make the calls that a POSIX program would,
//! each `fsync` included, although on NOVA a write is durable without one.

use alloc::{format, string::String, vec::Vec};
use core::hint::black_box;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, File, Result};
use runtime::println;

use crate::{PAGE, crc, time};

pub const APPENDS: usize = 16;
/// Each one's name and length, and a first byte which shows that it happened.
pub const OVERWRITES: [(&str, usize, u8); 2] = [
    ("overwrite-4k-durable", PAGE, 2),
    ("overwrite-512-durable", 512, 3),
];

#[repr(align(4096))]
pub struct Page(pub [u8; PAGE]);

pub static DATA: Page = Page([0x5a; PAGE]);

/// Times `count` steps and then `finish`, and prints the time for each of a step's `operations`.
fn measure(
    name: &str,
    (count, operations): (usize, usize),
    step: impl FnMut(usize) -> Result<()>,
    finish: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let total = time(|| (0..count).try_for_each(step).and_then(|()| finish()))?;
    println!("{name} {}", total / (count * operations) as f64);
    Ok(())
}

fn measure_each(name: &str, count: usize, step: impl FnMut(usize) -> Result<()>) -> Result<()> {
    measure(name, (count, 1), step, || Ok(()))
}

pub fn run(files: usize) -> Result<()> {
    small_files(files)?;
    log_file(files)?;
    large_file(files)?;
    crc::pass().map_or(Ok(()), |pass| {
        measure_each("crc-of-a-page", files, |_| {
            black_box(pass(black_box(&DATA.0)));
            Ok(())
        })
    })
}

/// The large file is about as large as all the small ones.
pub fn large_pages(files: usize) -> usize {
    (files * APPENDS).next_power_of_two()
}

fn small_files(files: usize) -> Result<()> {
    let names = |prefix| {
        (0..files)
            .map(|index| format!("{prefix}{index}"))
            .collect::<Vec<String>>()
    };
    let (old, new, directory) = (names('f'), names('g'), File::open(".")?);
    let sync = || directory.sync_all();

    measure_each("round-trip", 4 * files, |_| {
        directory.seek(fs::SeekFrom::Current(0)).map(drop)
    })?;
    let create = |index| {
        File::options()
            .write(true)
            .create(true)
            .open(&old[index])
            .map(drop)
    };
    measure("create", (files, 1), create, sync)?;
    let append = |index| {
        let file = File::options().append(true).open(&old[index])?;
        (0..APPENDS).try_for_each(|_| file.write_all(&DATA.0))?;
        file.sync_all()
    };
    measure(
        "append-4k-fsync-per-16",
        (files, APPENDS),
        append,
        || Ok(()),
    )?;
    measure_each("stat", files, |index| {
        assert_eq!(fs::metadata(&old[index])?.size, (APPENDS * PAGE) as u64);
        Ok(())
    })?;
    measure(
        "rename",
        (files, 1),
        |index| fs::rename(&old[index], &new[index]),
        sync,
    )?;
    measure(
        "unlink",
        (files, 1),
        |index| fs::remove_file(&new[index]),
        sync,
    )?;
    assert_eq!(fs::read_dir(".")?.count(), 0);
    Ok(())
}

fn log_file(count: usize) -> Result<()> {
    let file = File::options().append(true).create(true).open("log")?;
    measure_each("append-4k-durable", count, |_| {
        file.write_all(&DATA.0).and_then(|()| file.sync_all())
    })?;
    assert_eq!(file.metadata()?.size, (count * PAGE) as u64);
    fs::remove_file("log")
}

fn large_file(count: usize) -> Result<()> {
    let pages = large_pages(count);
    let file = File::create("large")?;
    (0..pages).try_for_each(|_| file.write_all(&DATA.0))?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut anywhere = || (random.usize(..pages) * PAGE) as u64;

    let (mut page, mut at) = (Page(DATA.0), 0);
    for (name, length, mark) in OVERWRITES {
        page.0[0] = mark;
        measure_each(name, count, |_| {
            at = anywhere();
            file.write_all_at(&page.0[..length], at)?;
            file.sync_all()
        })?;
        let mut first = [0];
        file.read_exact_at(&mut first, at)?;
        assert_eq!(first, [mark]);
    }
    page.0.fill(0);
    measure_each("read-4k", 4 * count, |_| {
        file.read_exact_at(&mut page.0, anywhere())
    })?;
    assert_eq!(page.0[1..], DATA.0[1..]);

    let map = file.map_shared(0, pages * PAGE)?;
    measure_each("mmap-first-store", pages, |index| {
        map.word(index * PAGE).store(1, Relaxed);
        Ok(())
    })?;
    file.read_exact_at(&mut page.0, anywhere())?;
    assert_eq!(page.0[..8], 1u64.to_ne_bytes());
    fs::remove_file("large")
}
