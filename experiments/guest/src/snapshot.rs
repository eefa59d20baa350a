//! What one snapshot costs a program that keeps storing to every page of a mapping: the call, and
//! then a fault and a copy for each page.

use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, Allocation, File, Result};
use runtime::println;

use crate::{PAGE, time};

const ROUNDS: u64 = 3;

pub fn mapped(mebibytes: usize) -> Result<()> {
    let (file, size) = (File::create("heap")?, mebibytes << 20);
    file.allocate(Allocation::Allocate, 0, size as u64)?;
    let map = file.map_shared(0, size)?;
    // An odd stride visits every page of a power of two, in an order that looks random.
    let pages = size / PAGE;
    let order =
        (0..pages.next_power_of_two()).map(|step| step * 40_503 % pages.next_power_of_two());
    let store_everywhere = |value: u64| {
        for at in order
            .clone()
            .filter(|&page| page < pages)
            .map(|page| page * PAGE)
        {
            map.word(at).store(value, Relaxed);
            map.persist(at..at + 8);
        }
        Ok(())
    };

    store_everywhere(0)?;
    for round in 1..=ROUNDS {
        let alone = time(|| store_everywhere(round))?;
        let call = time(|| fs::create_snapshot("s"))?;
        let after = time(|| store_everywhere(u64::MAX))?;
        println!("call/{mebibytes} {call}");
        println!("{mebibytes} {}", call + after - alone);

        let mut kept = [0; 8];
        File::open(".snapshots/s/heap")?.read_exact_at(&mut kept, (size - PAGE) as u64)?;
        assert_eq!(u64::from_ne_bytes(kept), round);
        let free = fs::usage()?.free_blocks;
        fs::delete_snapshot("s")?;
        // The next round must not be charged for returning this one's space.
        while fs::usage()?.free_blocks < free + pages as u64 * 99 / 100 {
            runtime::thread::sleep(runtime::time::Duration::from_millis(5));
        }
    }
    fs::remove_file("heap")
}
