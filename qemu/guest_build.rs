//! Builds guest programs with a nested cargo, for the build script and for the tests.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const TARGET: &str = "x86_64-unknown-linux-gnu";
/// Both are optimised, since emulation is slow enough.
const PROFILE: &str = if cfg!(debug_assertions) {
    "quick"
} else {
    "release"
};

/// Builds the packages that `selection` names in `target_directory`, and returns the directory of
/// their programs. `package` is the runner's folder.
pub fn build(package: &Path, target_directory: &Path, selection: &[&str]) -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(package.join("guest"));
    cargo
        .args(["build", "--locked", "--quiet"])
        .args(["--profile", PROFILE, "--target", TARGET])
        .args(selection);
    cargo.arg("--target-dir").arg(target_directory);
    // Flags, wrappers and profiles that were meant for the host's build. An empty list of flags
    // also overrides any in a configuration file.
    for (name, _) in env::vars_os() {
        let prefixes = [
            "RUSTC_WORKSPACE_WRAPPER",
            "CLIPPY_",
            "CARGO_PROFILE_",
            "CARGO_BUILD_",
        ];
        if prefixes
            .iter()
            .any(|prefix| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
        {
            cargo.env_remove(name);
        }
    }
    cargo
        .env("CARGO_ENCODED_RUSTFLAGS", "")
        .env("RUSTC_WRAPPER", "");
    assert!(
        cargo.status().expect("cargo runs").success(),
        "the guest does not build"
    );
    target_directory.join(TARGET).join(PROFILE)
}
