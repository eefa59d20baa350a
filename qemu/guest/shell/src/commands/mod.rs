//! The built-in commands. To add one, write its function and declare it in its group's `ALL`.

mod attributes;
mod contents;
mod filesystem;
mod listing;
mod names;
mod processes;
mod session;

use crate::builtin::Builtin;

pub use session::echo_arguments;

/// As `help` lists them.
const GROUPS: &[(&str, &[Builtin])] = &[
    ("Looking", listing::ALL),
    ("Contents", contents::ALL),
    ("Names", names::ALL),
    ("Attributes", attributes::ALL),
    ("The file system", filesystem::ALL),
    ("Processes", processes::ALL),
    ("The shell", session::ALL),
];

pub fn all() -> impl Iterator<Item = &'static Builtin> {
    GROUPS.iter().flat_map(|group| group.1)
}

pub fn find(name: &[u8]) -> Option<&'static Builtin> {
    all().find(|builtin| builtin.name().as_bytes() == name)
}
