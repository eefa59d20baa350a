//! The checker must pass every image that the library makes, see each broken invariant, and
//! repair whatever damage does.

mod damaged;
mod forged;
mod sound;

use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::ops::ControlFlow;

use super::{Fault, check, repair};
use crate::sim::{Machine, Mode, SimMedia, SimPlatform};
use crate::{Credentials, FileKind, FileSystem, Follow, MountOptions, Node, Result};

const ROOT: &Credentials = &Credentials::ROOT;

fn machine(mode: Mode, script: &str) -> Machine {
    let mut machine = Machine::new(mode).unwrap();
    machine.run(script).unwrap();
    machine
}

fn platform() -> Arc<SimPlatform> {
    SimPlatform::at(Default::default())
}

fn mount(media: &SimMedia) -> FileSystem {
    FileSystem::mount(media.fork(), platform(), &MountOptions::default()).unwrap()
}

fn find(fs: &FileSystem, path: &str) -> Result<Node> {
    fs.lookup(fs.root(), path.as_bytes(), Follow::No, ROOT)
}

fn faults(media: &SimMedia) -> Vec<Fault> {
    let problems = check(media).unwrap().problems.into_iter();
    problems.map(|problem| problem.fault).collect()
}

fn run_repair(media: &Arc<SimMedia>) -> Result<bool> {
    repair(media.clone(), platform(), |_, _| {}, |_| {})
}

/// The checker and the library must both find nothing wrong, and all must be readable and
/// removable.
#[track_caller]
fn assert_healthy(media: &SimMedia) {
    assert_eq!(check(media).unwrap().problems, []);
    let copy = media.fork();
    let fs = FileSystem::mount(copy.clone(), platform(), &MountOptions::default()).unwrap();
    let scrub = fs.scrub(|_, _| {}).unwrap();
    assert_eq!((scrub.repaired, scrub.damaged), (0, vec![]));
    read_tree(&fs, &find(&fs, ".snapshots").unwrap(), false).unwrap();
    read_tree(&fs, fs.root(), true).unwrap();
    for snapshot in fs.snapshots() {
        fs.delete_snapshot(&snapshot.name, ROOT).unwrap();
    }
    fs.unmount().unwrap();
    let emptied = check(&*copy).unwrap();
    assert_eq!(emptied.problems, []);
    let data = emptied.space.data + emptied.space.snapshot_data;
    assert_eq!((emptied.files, data), (1, 0));
}

fn read_tree(fs: &FileSystem, directory: &Node, remove: bool) -> Result<()> {
    let mut names = Vec::new();
    fs.read_dir(directory, 0, |entry| {
        names.push(entry.name.to_vec());
        ControlFlow::Continue(())
    })?;
    for name in &names[2..] {
        let node = fs.lookup(directory, name, Follow::No, ROOT)?;
        let kind = fs.stat(&node)?.kind;
        match kind {
            FileKind::Directory => read_tree(fs, &node, remove)?,
            FileKind::File => drop(fs.read(&node, 0, &mut [0; 20_000])?),
            FileKind::Symlink => drop(fs.read_link(&node)?),
            _ => {}
        }
        match kind {
            _ if !remove => {}
            FileKind::Directory => fs.remove_dir(directory, name, ROOT)?,
            _ => fs.unlink(directory, name, ROOT)?,
        }
    }
    Ok(())
}

/// A script for a little of everything, with a log of several pages and two snapshots.
fn varied_tree() -> alloc::string::String {
    let many = (0..70).map(|n| format!("mknod e/n{n} 1;"));
    format!(
        "create a; append a 10; mkdir gone; snapshot s; write a 0 6000; setxattr a user.x 2000
         rmdir gone; mkdir d; lane 1; create d/b; append d/b 9000; link d/b l; mkdir e; mkdir e/f
         symlink d/b sl; {} snapshot t; unlink a; truncate l 10; rename e/f d/f",
        many.collect::<alloc::string::String>()
    )
}
