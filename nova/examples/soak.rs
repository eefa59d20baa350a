//! The long run of the crash explorer: `cargo run --release --example soak -- STATES [FIRST_SEED]`.
//!
//! Each seed is one random workload, and the seeds take the six modes in turn. It stops at the
//! first failure, or once it has checked `STATES` distinct crash states.

use std::process::ExitCode;
use std::time::Instant;

use nova::sim::{Explorer, Failure, Machine, Mode, Workload};

const EXPLORED_STEPS: u32 = 40;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let (goal, first_seed) = match numbers.as_deref() {
        Ok(&[goal]) => (goal, 0),
        Ok(&[goal, first_seed]) => (goal, first_seed),
        _ => {
            eprintln!("usage: soak STATES [FIRST_SEED]");
            return ExitCode::from(2);
        }
    };
    let (mut explorer, start) = (Explorer::new(Mode::NONE), Instant::now());
    explorer.effort.states_per_fence = 64;
    explorer.effort.in_depth_one_in = 128;
    for seed in first_seed.. {
        let mut steps = Vec::new();
        if let Err(failure) = explore(&mut explorer, seed, &mut steps) {
            eprintln!("seed {seed} failed: {failure}");
            eprintln!("  random steps: {}", steps.join("; "));
            return ExitCode::FAILURE;
        }
        let done = explorer.coverage.states.len() as u64 >= goal;
        if done || seed % 100 == 99 {
            println!(
                "seeds {first_seed} to {seed}, {:.0?}: {}",
                start.elapsed(),
                explorer.coverage
            );
        }
        if done {
            break;
        }
    }
    ExitCode::SUCCESS
}

fn explore(explorer: &mut Explorer, seed: u64, steps: &mut Vec<String>) -> Result<(), Failure> {
    (explorer.mode, explorer.seed) = (Mode::ALL[seed as usize % Mode::ALL.len()], seed);
    let (mut machine, mut workload) = (Machine::new(explorer.mode)?, Workload::new(seed));
    // Logs of every length up to two pages, so that the explored steps extend and clean them.
    machine.run("create a; append a 5000")?;
    machine.run(&"chmod a 644; chmod / 755;".repeat((seed / 6 % 128) as usize))?;
    for _ in 0..EXPLORED_STEPS {
        let step = workload.next_step(&machine);
        steps.push(step.clone());
        explorer.explore_on(&mut machine, &step)?;
    }
    Ok(())
}
