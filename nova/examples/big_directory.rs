//! What a file costs in a directory of ten thousand, and in one of a million:
//! `cargo run --release --example big_directory -- IMAGE`. `IMAGE` must not exist; put it on a
//! tmpfs. Times are the thread's CPU time, in nanoseconds for each file.

use std::error::Error;
use std::sync::Arc;

use nova::{Credentials, FileSystem, Follow, HostPlatform, Image, Media, NewFile};
use rustix::time::{ClockId, clock_gettime};

const ROOT: &Credentials<'_> = &Credentials::ROOT;
const STAGES: [&str; 3] = ["create", "look up and stat", "unlink"];

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os()
        .nth(1)
        .ok_or("usage: big_directory IMAGE")?;
    let image: Arc<dyn Media> = Arc::new(Image::create(&path, 1 << 30, false)?);
    std::fs::remove_file(&path)?;
    // The first run pays for the page faults of the image.
    measure(&image, 1_000_000)?;
    let (small, large) = (median(&image, 10_000, 21)?, median(&image, 1_000_000, 3)?);
    println!(
        "{:18}{:>10}{:>11}{:>7}",
        "ns for each file", "10,000", "1,000,000", "ratio"
    );
    let total = ("all three", small.iter().sum(), large.iter().sum());
    for (stage, small, large) in (0..3)
        .map(|i| (STAGES[i], small[i], large[i]))
        .chain([total])
    {
        println!("{stage:18}{small:10.0}{large:11.0}{:7.2}", large / small);
    }
    Ok(())
}

fn median(image: &Arc<dyn Media>, files: u32, runs: usize) -> nova::Result<[f64; 3]> {
    let mut results = (0..runs)
        .map(|_| measure(image, files))
        .collect::<Result<Vec<_>, _>>()?;
    Ok(std::array::from_fn(|stage| {
        results.sort_by(|a, b| a[stage].total_cmp(&b[stage]));
        results[runs / 2][stage]
    }))
}

fn measure(image: &Arc<dyn Media>, files: u32) -> nova::Result<[f64; 3]> {
    nova::format(image.clone(), Arc::new(HostPlatform), &Default::default())?;
    let fs = FileSystem::mount(image.clone(), Arc::new(HostPlatform), &Default::default())?;
    let names: Vec<_> = (0..files)
        .map(|number| format!("file-{number:07}"))
        .collect();
    let time = |call: &dyn Fn(&[u8]) -> nova::Result<()>| {
        let start = cpu_nanoseconds();
        names.iter().try_for_each(|name| call(name.as_bytes()))?;
        Ok((cpu_nanoseconds() - start) / f64::from(files))
    };
    Ok([
        time(&|name| {
            fs.create(fs.root(), name, NewFile::File, 0o644, ROOT)
                .map(drop)
        })?,
        time(&|name| {
            fs.stat(&fs.lookup(fs.root(), name, Follow::No, ROOT)?)
                .map(drop)
        })?,
        time(&|name| fs.unlink(fs.root(), name, ROOT))?,
    ])
}

fn cpu_nanoseconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}
