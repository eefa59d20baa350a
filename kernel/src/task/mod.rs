//! Processes and their threads: how they start, take turns, wait and end.

pub mod budget;
pub mod futex;
pub mod identity;
pub mod load;
pub mod process;
pub mod scheduler;
pub mod thread;
pub mod timer;
pub mod wait;
