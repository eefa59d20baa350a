//! The library's tests, nearly all on simulated media. `docs/testing.md` says what each part shows.

#![forbid(unsafe_code)]

mod attributes;
mod catalog;
mod crashes;
mod data;
mod devices;
mod disk;
mod dram;
mod dropped_sites;
mod fuzz;
mod heap;
mod instruments;
mod known_faults;
mod limits;
mod mappings;
mod model;
mod names;
mod overwrites;
mod permissions;
mod promised;
mod protection;
mod restart;
mod salvage;
mod scribbles;
mod simulator;
mod snapshots;
mod space;
mod support;
mod tables;
mod threads;
