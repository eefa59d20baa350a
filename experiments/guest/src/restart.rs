//! The pause from killing the file service to its successor's first answer.

use alloc::format;

use nova_client::{self as fs, Result};
use runtime::abi::boot::SYSTEM;
use runtime::capability::Capability;
use runtime::process::{self, Child};
use runtime::{env, println};

use crate::time;

/// Kills it so many times with no files, and as many again with `files`.
pub fn run(kills: usize, files: usize) -> Result<()> {
    let system = Capability::from(env::descriptor(SYSTEM).expect("the shell passes it on"));
    for files in [0, files] {
        (0..files).try_for_each(|index| fs::write(format!("{index}"), "contents"))?;
        for _ in 0..kills {
            let service = process::list()
                .find(|found| found.parent == 1 && found.name.as_bytes() == b"service");
            let service = Child::open(&system, service.expect("the service runs").pid)?;
            let pause = time(|| {
                service.kill()?;
                service.wait()?;
                fs::usage().map(drop)
            })?;
            println!("{files} {pause}");
        }
    }
    assert_eq!(fs::counters()?.restarts, 2 * kills as u64);
    assert_eq!(fs::read_dir(".")?.count(), files);
    assert_eq!(fs::read("0")?, b"contents");
    Ok(())
}
