//! Gives each of BusyBox's commands a name, as installing it would. Call [`install`].
//!
//! Only some builds of its shell find them without one, and its `tar` never finds `gzip`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::tree::Tree;

/// It goes last on PATH, so that the programs which the user brings come first.
pub const DIRECTORY: &str = "/busybox-commands";
/// How the sorted table of names starts. Each ends in NUL, and an empty one ends the table.
const FIRST_NAMES: &[u8] = b"[\0[[\0";

/// Fills [`DIRECTORY`] if the tree holds BusyBox, and says whether it does.
pub fn install(tree: &mut Tree) -> bool {
    let found = (tree.files_named("busybox")).find_map(|file| {
        let names = Vec::from_iter(command_names(tree.contents(file))?);
        Some((file.to_owned(), names))
    });
    let Some((program, names)) = found else {
        return false;
    };
    tree.add_links(Path::new(DIRECTORY), &names, &program);
    true
}

fn command_names(program: &[u8]) -> Option<impl Iterator<Item = PathBuf>> {
    let start = (program.windows(FIRST_NAMES.len())).position(|bytes| bytes == FIRST_NAMES)?;
    let is_name = |name: &&[u8]| {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && *byte != b'/';
        (1..=255).contains(&name.len()) && name[0] != b'.' && name.iter().all(is_plain)
    };
    let names = program[start..]
        .split(|&byte| byte == 0)
        .take_while(is_name);
    Some(names.map(|name| OsStr::from_bytes(name).into()))
}
