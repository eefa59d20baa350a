//! The guest's half of the experiments. Each workload prints one `NAME NANOSECONDS` line for each
//! sample, and panics if the file system gives a wrong answer.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

#[expect(unsafe_code, reason = "the instruction needs a CPU feature")]
mod crc;
#[expect(unsafe_code, reason = "the media is a raw range")]
mod library;
mod micro;
mod restart;
mod snapshot;

use alloc::vec::Vec;

use nova_client::Result;
use runtime::time::Instant;
use runtime::{env, eprintln};

const PAGE: usize = 4096;

runtime::main!(main);

fn main() -> Result<u8> {
    let number = |text| {
        str::from_utf8(text)
            .ok()?
            .parse()
            .ok()
            .filter(|&number| number > 0)
    };
    let numbers: Option<Vec<usize>> = env::args().skip(2).map(number).collect();
    match (env::args().nth(1), numbers.as_deref()) {
        (Some(b"micro"), Some(&[files, rounds])) => {
            (0..rounds).try_for_each(|_| micro::run(files))?
        }
        (Some(b"library"), Some(&[files])) => library::run(files)?,
        (Some(b"restart"), Some(&[kills, files])) => restart::run(kills, files)?,
        (Some(b"snapshot-mapped"), Some(sizes)) => {
            sizes.iter().try_for_each(|&size| snapshot::mapped(size))?
        }
        _ => {
            eprintln!("usage: workloads micro FILES ROUNDS | library FILES | restart KILLS FILES");
            eprintln!("       workloads snapshot-mapped MIB...");
            return Ok(2);
        }
    }
    Ok(0)
}

/// The nanoseconds that `work` takes.
fn time(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_nanos() as f64)
}
