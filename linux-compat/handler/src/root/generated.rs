//! The files of `/proc`, `/sys` and `/etc`, which are made when they are opened.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use linux_raw_sys::general::AT_FDCWD;
use runtime::abi::PAGE_SIZE;
use runtime::time::Instant;
use runtime::{process, system};

use crate::exec::RUNNING;
use crate::files::{directory, table};
use crate::memory;
use crate::task::{self, THREADS, ids, machine};

type Entry = (&'static str, fn() -> Vec<u8>);

pub const FILES: &[Entry] = &[
    ("/etc/passwd", || PASSWD.into()),
    ("/etc/group", || GROUP.into()),
    ("/proc/cpuinfo", cpus),
    ("/proc/meminfo", memory),
    ("/proc/mounts", || MOUNTS.into()),
    ("/proc/uptime", uptime),
    ("/proc/self/cmdline", || RUNNING.lock().command_line.clone()),
    ("/proc/self/comm", || {
        [task::current().name(), b"\n".into()].concat()
    }),
    ("/proc/self/maps", memory::describe),
    ("/proc/self/mounts", || MOUNTS.into()),
    ("/proc/self/stat", statistics),
    ("/proc/self/status", status),
    ("/proc/sys/kernel/hostname", || {
        format!("{}\n", machine::HOST_NAME).into()
    }),
    ("/proc/sys/kernel/osrelease", || {
        format!("{}\n", machine::RELEASE).into()
    }),
    ("/proc/sys/vm/overcommit_memory", || b"1\n".into()),
    ("/sys/devices/system/cpu/online", cpu_range),
    ("/sys/devices/system/cpu/possible", cpu_range),
    ("/sys/devices/system/cpu/present", cpu_range),
];

pub const LINKS: &[Entry] = &[
    ("/dev/fd", || b"/proc/self/fd".into()),
    ("/dev/stdin", || b"/proc/self/fd/0".into()),
    ("/dev/stdout", || b"/proc/self/fd/1".into()),
    ("/dev/stderr", || b"/proc/self/fd/2".into()),
    ("/dev/shm", || b"/tmp".into()),
    ("/etc/mtab", || b"/proc/mounts".into()),
    ("/proc/self/exe", || RUNNING.lock().path.clone()),
    ("/proc/self/cwd", || {
        table::start(AT_FDCWD)
            .and_then(|here| directory::path_of(&here))
            .unwrap_or_default()
    }),
];

const PASSWD: &str = "root:x:0:0:root:/scheme/nova:/bin/sh
daemon:x:1:1:daemon:/:/bin/false
bin:x:2:2:bin:/:/bin/false
nobody:x:65534:65534:nobody:/:/bin/false
";
const GROUP: &str = "root:x:0:\ndaemon:x:1:\nbin:x:2:\nnogroup:x:65534:\n";
const MOUNTS: &str =
    "root / ramfs ro 0 0\nnvdimm /scheme/nova nova rw 0 0\nmemory /tmp nova rw 0 0\n";

fn cpu_range() -> Vec<u8> {
    format!("0-{}\n", system::cpu_count() - 1).into()
}

fn cpus() -> Vec<u8> {
    let describe = |cpu| format!("processor\t: {cpu}\nmodel name\t: x86-64\n\n");
    String::from_iter((0..system::cpu_count()).map(describe)).into()
}

fn memory() -> Vec<u8> {
    let info = system::info();
    let (total, free) = (info.total_memory >> 10, info.free_memory >> 10);
    format!("MemTotal: {total} kB\nMemFree: {free} kB\nMemAvailable: {free} kB\nBuffers: 0 kB\nCached: 0 kB\n").into()
}

fn uptime() -> Vec<u8> {
    let [up, idle] =
        [Instant::now().as_nanos(), system::info().idle_time].map(|time| time / 10_000_000);
    format!(
        "{}.{:02} {}.{:02}\n",
        up / 100,
        up % 100,
        idle / 100,
        idle % 100
    )
    .into()
}

/// Of its 52 fields, those that are not known are 0.
fn statistics() -> Vec<u8> {
    let (info, name, server) = (process::info(), task::current().name(), task::server());
    let mut fields = [0; 53];
    (fields[4], fields[5], fields[6]) = [server.parent(), server.group(0), server.session(0)]
        .map(|id| id.unwrap_or(0).into())
        .into();
    (fields[10], fields[20], fields[24]) = (
        info.faults,
        THREADS.lock().len() as u64,
        info.memory / PAGE_SIZE as u64,
    );
    let numbers = String::from_iter(fields[4..].iter().map(|field| format!(" {field}")));
    format!("{} ({}) R{numbers}\n", info.pid, name.escape_ascii()).into()
}

fn status() -> Vec<u8> {
    let (info, name, threads) = (
        process::info(),
        task::current().name(),
        THREADS.lock().len(),
    );
    let ((uid, gid), (effective_uid, effective_gid)) = (ids::real(), ids::effective());
    format!(
        "Name:\t{}\nPid:\t{}\nUid:\t{uid}\t{effective_uid}\nGid:\t{gid}\t{effective_gid}\nVmRSS:\t{} kB\nThreads:\t{threads}\n",
        name.escape_ascii(),
        info.pid,
        info.memory >> 10
    )
    .into()
}
