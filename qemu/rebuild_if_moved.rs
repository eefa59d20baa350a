//! The build script of each package that bakes in a path of the checkout, as with
//! `env!("CARGO_MANIFEST_DIR")`: name it as `package.build`.
//!
//! Cargo takes a checkout that has been copied or moved for up to date, whatever paths its programs
//! hold. But it sees a change in an absolute path that a build script watches.

fn main() {
    // Not `env!`, since this script itself may have been compiled in the original.
    let package = std::env::var("CARGO_MANIFEST_DIR").unwrap();
    println!("cargo::rerun-if-changed={package}/Cargo.toml");
}
