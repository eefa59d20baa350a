//! Steps that show the host what its options have done.

use nova_client as fs;
use runtime::{println, system};

suite! {
    steps: [overwrite, count_cpus, time_a_loop],
}

fn overwrite(_: &[&str]) {
    let file = fs::File::create("page").unwrap();
    let [first, second] = [1, 2].map(|byte| {
        file.write_all_at(&[byte; 4096], 0).unwrap();
        fs::locate(&file, 0).unwrap()
    });
    println!(
        "{}",
        if first == second {
            "in place"
        } else {
            "copied"
        }
    );
}

fn count_cpus(_: &[&str]) {
    println!("{}", system::cpu_count());
}

/// Prints the least time that a fixed loop takes, so that no timer interrupt is counted.
fn time_a_loop(_: &[&str]) {
    let time = |_| {
        let start = runtime::time::Instant::now();
        (0..10_000).for_each(|round| _ = core::hint::black_box(round));
        start.elapsed().as_micros()
    };
    println!("{}", (0..10).map(time).min().unwrap());
}
