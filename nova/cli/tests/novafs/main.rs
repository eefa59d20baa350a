//! Runs the `novafs` binary as a user would.

mod callers;
mod copy;
mod devices;
mod images;
mod mappings;
mod mount;
mod protection;
mod reader;
mod released;
mod snapshots;
mod suites;
mod support;
mod tree;
