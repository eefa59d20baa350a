//! A program that knows nothing of NOVA. Threads fill a tree, and it prints what it then finds there.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

fn fill(directory: &Path, seed: usize) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    for index in 0..20 {
        let mut file = File::create_new(directory.join("new"))?;
        file.seek(SeekFrom::Start(index as u64 * 1000))?;
        file.write_all(&Vec::from_iter(
            (0..index * 777).map(|at| (at * seed) as u8),
        ))?;
        file.set_modified(UNIX_EPOCH + Duration::new(index as u64, 5))?;
        file.sync_all()?;
        fs::rename(directory.join("new"), directory.join(index.to_string()))?;
    }
    fs::hard_link(directory.join("3"), directory.join("linked"))?;
    symlink("4", directory.join("symlink"))?;
    fs::remove_file(directory.join("5"))
}

fn list(directory: &Path) -> io::Result<()> {
    let entries = fs::read_dir(directory)?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        let file = fs::metadata(&path)?;
        if file.is_dir() {
            list(&path)?;
            continue;
        }
        let bytes = fs::read(&path)?;
        let sum = bytes
            .iter()
            .fold(0u32, |sum, &byte| sum.rotate_left(5) ^ u32::from(byte));
        let (size, links, time) = (file.len(), file.nlink(), file.modified()?);
        println!("{} {size} {links} {sum:08x} {time:?}", path.display());
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let (sender, receiver) = mpsc::channel();
    for seed in 1..=4 {
        let (sender, directory) = (sender.clone(), Path::new("tree").join(seed.to_string()));
        thread::spawn(move || sender.send(fill(&directory, seed)));
    }
    receiver.iter().take(4).collect::<io::Result<()>>()?;
    list(Path::new("tree"))?;
    println!("copied {}", fs::copy("tree/2/19", "copy")?);
    assert_eq!(fs::read("tree/2/19")?, fs::read("copy")?);
    fs::remove_dir_all("tree/1")?;
    println!("{:?}", fs::read("tree/1/0").map_err(|error| error.kind()));
    println!(
        "{:?}",
        Command::new("./missing")
            .status()
            .map_err(|error| error.kind())
    );
    std::panic::set_hook(Box::new(|_| println!("a thread panicked")));
    assert!(thread::spawn(|| panic!()).join().is_err());
    Ok(())
}
