//! Builds the programs that tests need and `nova-qemu` does not embed.

#[path = "../../qemu/guest_build.rs"]
mod guest_build;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex};

const PACKAGE: &str = env!("CARGO_MANIFEST_DIR");
const GUEST_TARGET: &str = env!("NOVA_GUEST_TARGET");

/// The guest's test program, in `userspace-tests/src`.
pub fn guest_tests() -> &'static Path {
    static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
        let target = Path::new(GUEST_TARGET);
        guest_build::build(PACKAGE.as_ref(), target, &["--workspace"]).join("userspace-tests")
    });
    &BUILT
}

/// A guest package's program, built with `features`, for `Machine::replace`.
#[allow(dead_code, reason = "for tests that need a test build")]
pub fn guest(package: &str, features: &str) -> PathBuf {
    static BUILDING: Mutex<()> = Mutex::new(());
    let _turn = BUILDING.lock();
    // A directory of its own, so that a test build can never be embedded.
    let target = Path::new(GUEST_TARGET).with_file_name("guest-variants");
    let built = guest_build::build(
        PACKAGE.as_ref(),
        &target,
        &["-p", package, "--features", features],
    )
    .join(package);
    let kept = target.join(format!("{package}+{}", features.replace('/', ":")));
    fs::copy(&built, built.with_extension("new")).unwrap();
    fs::rename(built.with_extension("new"), &kept).unwrap();
    kept
}

/// The host tool.
pub fn novafs() -> Command {
    static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--quiet", "--locked", "--package", "novafs"]);
        cargo.args((!cfg!(debug_assertions)).then_some("--release"));
        assert!(cargo.status().unwrap().success());
        Path::new(env!("CARGO_BIN_EXE_nova-qemu")).with_file_name("novafs")
    });
    Command::new(&*BUILT)
}
