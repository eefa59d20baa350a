//! Runs the `novafs` binary as a user would.

mod copy;
mod devices;
mod images;
mod mount;
mod protection;
mod reader;
mod released;
mod snapshots;
mod suites;
mod support;
mod tree;
