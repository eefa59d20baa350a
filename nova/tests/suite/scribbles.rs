//! Damage in bulk: every strip of an image in turn, and stray writes of every size.

use std::collections::BTreeSet;

use fastrand::Rng;
use nova::sim::{Failure, Machine, Mode, SimMedia, Workload, pattern};
use nova::{Error, FileKind, Media};

use crate::catalog::TREE;
use crate::support::{MIB, PAGE, each, fill_with, machine};

/// An image with every kind of structure in it, saved by unmount or left by a crash.
fn populated(mode: Mode) -> Machine {
    let long_log = each(0..70, |n| format!("mknod e/n{n} {n}"));
    let rest = "symlink d/b sl; setxattr d user.big 2000; snapshot t; unlink a; write l 0 9";
    machine(
        mode,
        &format!("{TREE}; {rest}; {long_log}; allocate-keep l 4096 4096"),
    )
}

/// Damages each strip that has ever been written, one at a time.
fn sweep(mode: Mode, unmounted: bool, poison: bool) {
    let mut machine = populated(mode);
    let image = if unmounted {
        machine.unmounted_image().unwrap()
    } else {
        machine.media().power_cut()
    };
    let data = if mode == Mode::FULL {
        BTreeSet::new()
    } else {
        machine.data_frames().unwrap()
    };
    let pages = image
        .written_pages()
        .into_iter()
        .filter(|page| !data.contains(page));
    let mut repaired = 0;
    for strip in pages.flat_map(|page| (page..page + PAGE).step_by(512)) {
        let media = image.fork();
        match poison {
            true => (strip..strip + 512)
                .step_by(64)
                .for_each(|line| media.poison(line)),
            false => media.scribble(strip, &pattern(strip, 512)),
        }
        let mut check = || {
            let mut damaged = machine.boot(media.clone())?;
            damaged.verify()?;
            damaged.run("scrub")?;
            let counters = damaged.fs().counters();
            repaired += (counters.metadata_repaired + counters.data_repaired).min(1);
            damaged.audit()
        };
        check().unwrap_or_else(|failure| panic!("{mode}, the strip at {strip:#x}: {failure}"));
    }
    assert!(repaired > 50, "only {repaired} strips needed repair");
}

#[test]
fn each_strip_of_an_unmounted_image_can_be_lost() {
    sweep(Mode::FULL, true, false);
    sweep(Mode::METADATA, true, false);
}

/// These are most of the image, so they are damaged together.
#[test]
fn the_strips_that_were_never_written_can_all_be_lost() {
    let mut machine = populated(Mode::FULL);
    for media in [
        machine.media().power_cut(),
        machine.unmounted_image().unwrap(),
    ] {
        let written = media.written_pages();
        let pages = (0..media.size()).step_by(PAGE as usize);
        for page in pages.filter(|page| !written.contains(page)) {
            media.scribble(page, &pattern(page, PAGE as usize));
        }
        let damaged = machine.boot(media).unwrap();
        damaged.verify().unwrap();
        damaged.audit().unwrap();
    }
}

#[test]
fn each_strip_of_a_crashed_image_can_be_lost() {
    sweep(Mode::FULL, false, false);
}

#[test]
fn each_strip_can_be_poisoned() {
    sweep(Mode::FULL, true, true);
    sweep(Mode::FULL, false, true);
}

/// Overwrites from one byte to just under 1 MiB, evenly on a log scale, mostly where it matters.
fn scribble(media: &SimMedia, targets: &[u64], rng: &mut Rng) {
    let length = if rng.u32(..50) == 0 {
        MIB - 1
    } else {
        2_f64.powf(rng.f64() * 20.0) as u64
    }
    .min(MIB - 1);
    let target = match rng.u32(..10) {
        0 => rng.u64(..media.size()),
        _ => targets[rng.usize(..targets.len())] + rng.u64(..PAGE).min(rng.u64(..PAGE)),
    };
    let offset = target
        .saturating_sub(rng.u64(..length))
        .min(media.size() - length);
    let bytes = match rng.u32(..4) {
        0 => vec![rng.choice([0, 0xff]).unwrap(); length as usize],
        _ => pattern(rng.u64(..), length as usize),
    };
    media.scribble(offset, &bytes);
}

/// Returns how many of the scribbles cost some file data.
fn scribbles_lose_no_metadata(mut machine: Machine, count: u64) -> u64 {
    let images = [
        machine.media().power_cut(),
        machine.unmounted_image().unwrap(),
    ];
    let targets = images[1].written_pages();
    let survive = |seed: u64| -> Result<bool, Failure> {
        let media = images[seed as usize % 2].fork();
        scribble(&media, &targets, &mut Rng::with_seed(seed));
        let damaged = machine.boot(media)?;
        let lost_pages = damaged.verify_readable()?;
        assert_eq!(damaged.fs().counters().metadata_lost, 0, "seed {seed}");
        Ok(lost_pages > 0)
    };
    let lost =
        |&seed: &u64| survive(seed).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
    (0..count).filter(lost).count() as u64
}

fn aged() -> Machine {
    let (mut machine, mut workload) = (machine(Mode::FULL, ""), Workload::new(5));
    // Files come and go between the random steps, which scatters logs among data.
    for n in 0..600 {
        let (step, file) = (workload.next_step(&machine), n % 23);
        let renew = format!(
            "?unlink f{file}; ?create f{file}; ?append f{file} {}",
            n * 17
        );
        machine.run(&format!("{step}; {renew}")).unwrap();
    }
    machine.run("remount").unwrap();
    assert!(machine.data_frames().unwrap().len() > 40);
    machine
}

#[test]
fn scribbles_on_an_empty_image() {
    assert_eq!(scribbles_lose_no_metadata(machine(Mode::FULL, ""), 4000), 0);
}

#[test]
fn scribbles_on_an_aged_image() {
    assert!(scribbles_lose_no_metadata(aged(), 4000) > 0);
}

/// The last logs get whichever blocks are left, which is when a dead zone is hardest to keep.
#[test]
fn scribbles_on_a_full_image() {
    let filler = fill_with(|index, length| format!("?allocate-keep big {} {length}", index << 30));
    let holes = each(0..90, |n| format!("?punch big {} {PAGE}", n * 43 * PAGE));
    let files = each(0..40, |n| format!("?create f{n}; ?append f{n} 4000"));
    let machine = machine(
        Mode::FULL,
        &format!("{TREE}; create big; {filler} {holes} {files}"),
    );
    assert!(machine.fs().usage().free_blocks < 8);
    assert!(scribbles_lose_no_metadata(machine, 2000) > 0);
}

#[test]
fn damage_to_both_copies_is_an_error_that_spares_other_files() {
    let mut machine = machine(Mode::FULL, "symlink unique-target s; create f; append f 9");
    let media = machine.unmounted_image().unwrap();
    for page in media.written_pages() {
        let mut bytes = [0; PAGE as usize];
        media.load(page, &mut bytes).unwrap();
        if let Some(at) = bytes.windows(6).position(|text| text == b"unique") {
            media.scribble(page + at as u64, b"U");
        }
    }
    let damaged = machine.boot(media).unwrap();
    assert!(matches!(damaged.find("s"), Err(Error::Corrupt { .. })));
    assert_eq!(damaged.find("f").unwrap().kind(), FileKind::File);
    assert!(damaged.fs().counters().metadata_lost > 0);
}
