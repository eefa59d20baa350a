//! Images damaged at random, past all repair. Every call must still give a result or an error,
//! within a bounded number of loads and a bounded heap.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fastrand::Rng;
use nova::sim::{Machine, Mode, SimMedia, SimPlatform};
use nova::{FileSystem, Follow, Media, NewFile, Node, RenameMode};

use crate::catalog::TREE;
use crate::support::{MIB, ROOT, each, machine};

const MOST_LOADS: u64 = 1_000_000;
/// An eighth of the image's size.
const MOST_HEAP: u64 = 4 * MIB;

/// Changes a few bytes of lines that a mount reads, in ways that often still decode.
fn damage(media: &SimMedia, lines: &[u64], rng: &mut Rng) {
    for _ in 0..rng.u32(1..6) {
        let mut pick = || lines[rng.usize(..lines.len())];
        let (line, other) = (pick(), pick());
        let (mut bytes, at) = ([0; 64], rng.usize(..64));
        let copy_from = if rng.u32(..8) == 0 { other } else { line };
        if media.load(copy_from, &mut bytes).is_err() {
            continue;
        }
        match rng.u32(..12) {
            0 => media.poison(line),
            1 => bytes[at & !7..][..8].fill(rng.choice([0, 0xff]).unwrap()),
            2 => bytes[at & !3..][..4].fill(rng.choice([0, 0xff]).unwrap()),
            3..6 => bytes[at] ^= 1 << rng.u32(..8),
            6..9 => bytes[at & !3] = rng.u8(..8),
            _ => bytes[at] = rng.u8(..),
        }
        media.scribble(line, &bytes);
    }
}

/// Reads and then changes all that can be reached, within `depth`, since directories may loop.
fn use_tree(fs: &FileSystem, node: &Node, depth: u32) {
    let _ = (
        fs.stat(node),
        fs.read_link(node),
        fs.directory_path(node),
        fs.seek_hole(node, 0),
    );
    let _ = fs.read(node, fs.seek_data(node, 0).unwrap_or(0), &mut [0; 9000]);
    for name in fs.list_xattrs(node, ROOT).unwrap_or_default() {
        let _ = fs.get_xattr(node, &name, ROOT);
    }
    let mut names = Vec::new();
    let _ = fs.read_dir(node, 0, |entry| {
        names.push(entry.name.to_vec());
        ControlFlow::Continue(())
    });
    for name in names.iter().skip(2).take(8).filter(|_| depth > 0) {
        if let Ok(child) = fs.lookup(node, name, Follow::No, ROOT) {
            use_tree(fs, &child, depth - 1);
        }
        let _ = fs.rename(node, name, fs.root(), b"moved", RenameMode::Replace, ROOT);
        let _ = (
            fs.unlink(fs.root(), b"moved", ROOT),
            fs.remove_dir(fs.root(), b"moved", ROOT),
        );
    }
    let _ = (
        fs.write(node, 10, &[1; 20], ROOT),
        fs.append(node, &[1; 5000], ROOT),
    );
    let _ = (
        fs.truncate(node, 5, ROOT),
        fs.create(node, b"new", NewFile::Directory, 0o755, ROOT),
    );
}

/// Returns whether the image mounted.
fn use_image(mode: Mode, media: Arc<SimMedia>) -> bool {
    media.limit_loads(MOST_LOADS);
    let _ = nova::check::check(&*media);
    let platform = SimPlatform::at(Default::default());
    let Ok(mut fs) = FileSystem::mount(media, platform, &mode.mount_options()) else {
        return false;
    };
    let _ = fs.scrub(|_, _| {});
    if let Ok(snapshots) = fs.lookup(fs.root(), b".snapshots", Follow::No, ROOT) {
        use_tree(&fs, &snapshots, 3);
    }
    use_tree(&fs, fs.root(), 3);
    let _ = (
        fs.usage(),
        fs.delete_snapshot(b"s", ROOT),
        fs.rollback(b"t", true, ROOT),
        fs.unmount(),
    );
    true
}

/// Returns how many of the damaged images mounted.
pub fn fuzz_lines(mode: Mode, image: &SimMedia, lines: &[u64], seeds: u64) -> u64 {
    let mut mounted = 0;
    for seed in 0..seeds {
        let media = image.fork();
        damage(&media, lines, &mut Rng::with_seed(seed));
        let heap = allocation_counter::measure(|| {
            let outcome = catch_unwind(AssertUnwindSafe(|| use_image(mode, media)));
            mounted += u64::from(outcome.unwrap_or_else(|_| panic!("{mode}, seed {seed}")));
        });
        assert!(
            (1..MOST_HEAP).contains(&heap.bytes_max),
            "{mode}, seed {seed}: {heap:?}"
        );
    }
    mounted
}

fn fuzz(mode: Mode, seeds: u64) {
    let log = each(0..35, |n| format!("mknod e/n{n} 1; unlink e/n{n}"));
    let rest = "symlink d/b sl; setxattr d user.big 1000; snapshot t; unlink a; tmpfile #1 /; persist l 0 9";
    let mut machine: Machine = machine(mode, &format!("{TREE}; {log} {rest}"));
    let mut mounted = 0;
    for image in [
        machine.media().power_cut(),
        machine.unmounted_image().unwrap(),
    ] {
        let media = image.fork();
        let (_, reading) = media.record(|| machine.boot(media.clone()).unwrap().verify().unwrap());
        let data = machine.data_frames().unwrap();
        let lines: Vec<_> = reading
            .lines_loaded()
            .into_iter()
            .filter(|line| !data.contains(&(line & !4095)))
            .collect();
        mounted += fuzz_lines(mode, &image, &lines, seeds);
    }
    assert!(
        mounted > seeds / 4,
        "only {mounted} images mounted, so little was tested"
    );
}

/// With no checksums, the damage reaches every decoder.
#[test]
fn unprotected_images() {
    fuzz(Mode::NONE, 5000);
}

#[test]
fn protected_images() {
    fuzz(Mode::FULL, 500);
}
