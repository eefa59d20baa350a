//! Processes and their threads: how they start, take turns, wait and end.

pub mod budget;
mod census;
pub mod futex;
pub mod identity;
pub mod load;
pub mod pressure;
pub mod process;
pub mod scheduler;
pub mod shortage;
pub mod thread;
pub mod timer;
pub mod wait;
