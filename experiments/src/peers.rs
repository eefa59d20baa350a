//! Runs a script on Debian's Linux with four file systems, in the virtual machine that our system
//! gets. The Linux guest's own scripts are in `../peers`.

use std::arch::x86_64::_rdtsc;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, anyhow, ensure};

use crate::lab::Sample;
use crate::results::Summary;
use crate::script::{Peers, Prepared, Script};
use crate::{Job, Machine, Runner};

/// The peers that map the NVDIMM directly, and overwrite in place.
pub const DAX: [&str; 2] = ["ext4-DAX", "XFS-DAX"];
/// The peers whose writes are atomic, as ours are.
pub const ATOMIC: [&str; 2] = ["ext4 data=journal", "Btrfs"];
pub const ALL: [&str; 4] = [DAX[0], DAX[1], ATOMIC[0], ATOMIC[1]];

/// Our kernel has no defences against speculation either. With several emulated CPUs, Linux would
/// distrust the TSC and read the HPET, which would slow every call that takes the time.
const LINUX_OPTIONS: &str = "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable";

/// Each sample, and the failure of each peer that has none.
pub fn run(
    runner: &dyn Runner,
    machine: &Machine,
    script: &Script,
    prepared: &Prepared,
) -> Result<Vec<Result<Sample>>> {
    let directory = tempfile::tempdir()?;
    let path = |name| directory.path().join(name);
    fs::write(path("init"), include_str!("../peers/init"))?;
    fs::write(path("prepare"), include_str!("../peers/prepare"))?;
    fs::write(path("job"), &prepared.text)?;
    let mut prepare = Command::new("sh");
    prepare.arg("prepare").arg(cache()?).args(&prepared.files);
    ensure!(
        prepare.current_dir(&directory).status()?.success(),
        "cannot prepare the Linux guest"
    );
    let which = if script.peers == Peers::Dax {
        "dax"
    } else {
        "all"
    };
    let khz = tsc_khz(machine);
    let job = Job::Peer {
        kernel: &fs::read(path("kernel"))?,
        initrd: &fs::read(path("initrd"))?,
        command_line: &format!(
            "{LINUX_OPTIONS} tsc_early_khz={khz} -- {} {which}",
            script.rounds
        ),
    };
    Ok(parse_log(&runner.run(machine, job).context("on Linux")?))
}

/// The rate of the guest's TSC. On a busy host, Linux's own calibration can be out tenfold, and
/// every time that it reports would be too.
#[expect(unsafe_code, reason = "it reads the host's TSC")]
fn tsc_khz(machine: &Machine) -> u64 {
    if machine.counts_instructions {
        return 1_000_000;
    }
    // SAFETY: every x86-64 CPU has the instruction.
    let now = || (Instant::now(), unsafe { _rdtsc() });
    let rates = [(); 5].map(|()| {
        let start = now();
        thread::sleep(Duration::from_millis(20));
        let end = now();
        end.1.wrapping_sub(start.1) as f64 / (end.0 - start.0).as_secs_f64() / 1e3
    });
    Summary::of(&rates).median as u64
}

/// Where `nova-qemu` keeps things between runs, the peers among them.
pub fn cache() -> Result<PathBuf> {
    let absolute = |name| {
        env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    Ok(cache
        .context("--peers needs a cache: set HOME or XDG_CACHE_HOME")?
        .join("nova-qemu"))
}

/// A line with `@` is a workload's, and one with `!` says why a peer failed.
fn parse_log(log: &str) -> Vec<Result<Sample>> {
    let marked = |mark| {
        let lines = log.lines();
        lines.filter_map(move |line| line.strip_prefix(mark)?.split_once('|'))
    };
    let samples = marked("@ ").map(|(system, line)| Sample::parse(system, line));
    let failures =
        marked("! ").map(|(system, cause)| Err(anyhow!("on {system}: {}", cause.trim())));
    let stopped = (!log.lines().any(|line| line == "finished"))
        .then(|| Err(anyhow!("the Linux guest failed; its log:\n{}", log.trim())));
    samples.chain(failures).chain(stopped).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_picked_out_of_the_kernels_messages() {
        let samples = parse_log("[ 1.0] noise\r\n@ b c|random read 3000\r\nfinished\r\n");
        let samples = Result::<Vec<_>>::from_iter(samples).unwrap();
        let expected = Sample {
            system: "b c".into(),
            name: "random read".into(),
            value: 3000.0,
        };
        assert_eq!(samples, [expected]);
    }

    #[test]
    fn a_run_that_stops_early_is_a_failure() {
        let mut lines = parse_log("@ a|stat 2000\nwrong answer: bytes read\n");
        let error = lines.pop().unwrap().unwrap_err();
        assert!(error.to_string().ends_with("wrong answer: bytes read"));
    }
}
