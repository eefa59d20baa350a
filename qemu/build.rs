//! Builds the guest, and copies its programs to where `src/guest.rs` embeds them from.

mod guest_build;

use std::path::{Path, PathBuf};
use std::{env, fs};

const PROGRAMS: &[&str] = &[
    "kernel",
    "init",
    "console",
    "pmem",
    "service",
    "shell",
    "workloads",
    "linux",
    "linux-server",
];

fn main() {
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap());
    // Above PROFILE/build/PACKAGE/out, so that builds, checks and tests share one guest.
    let shared = out
        .ancestors()
        .nth(4)
        .filter(|target| target.join("CACHEDIR.TAG").exists());
    let target = shared.unwrap_or(&out).join("guest");
    println!("cargo::rustc-env=NOVA_GUEST_TARGET={}", target.display());

    // Not `env!`: this script may have been compiled in a checkout of which this is a copy. It runs
    // again in the copy, since it watches absolute paths.
    let package = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap());
    let selection = ["--workspace", "--exclude", "userspace-tests"];
    let built = guest_build::build(&package, &target, &selection);
    for name in PROGRAMS {
        let program = built.join(format!("nova-{name}"));
        fs::copy(&program, out.join(name)).unwrap();
        watch_sources(&program.with_extension("d"));
    }
    println!("cargo::rerun-if-changed=guest/Cargo.toml");
    println!("cargo::rerun-if-changed=guest/Cargo.lock");
}

/// `rule` holds `PROGRAM: SOURCE SOURCE...`, with a backslash before any space in a path.
fn watch_sources(rule: &Path) {
    let rule = fs::read_to_string(rule).unwrap().replace("\\ ", "\0");
    for source in rule.trim_end().split(' ').skip(1) {
        let source = PathBuf::from(source.replace('\0', " "));
        let manifests = source
            .ancestors()
            .map(|directory| directory.join("Cargo.toml"));
        for file in manifests
            .filter(|manifest| manifest.exists())
            .take(1)
            .chain([source.clone()])
        {
            println!("cargo::rerun-if-changed={}", file.display());
        }
    }
}
