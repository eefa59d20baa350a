//! The worked example of `docs/experiments.md`: a native program.

#![no_std]
#![no_main]

use nova_client::{self as fs, Result};
use runtime::println;

runtime::main!(main);

fn main() -> Result<u8> {
    fs::write("notes", "hello")?;
    fs::create_snapshot("before")?;
    let file = fs::File::options().read(true).write(true).open("notes")?;
    let map = file.map_shared(0, 5)?;
    map.write(0, b"HELLO");
    map.persist(0..5);
    for path in [".snapshots/before/notes", "notes"] {
        println!("{path}: {}", fs::read(path)?.escape_ascii());
    }
    Ok(0)
}
