//! Images damaged at random, in one copy or in both.

use alloc::sync::Arc;
use alloc::vec::Vec;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use super::{assert_healthy, faults, machine, run_repair, varied_tree};
use crate::check::{Fault, check, inode_log};
use crate::sim::{Machine, Mode, SimMedia};
use crate::{Error, Media, Structure};

/// An image, and the lines of it that a check reads.
struct Subject {
    media: Arc<SimMedia>,
    lines: Vec<u64>,
}

impl Subject {
    /// A crashed image and an unmounted one, with the machine that made them.
    fn both(mode: Mode) -> (Machine, [Self; 2]) {
        let mut machine = machine(mode, &varied_tree());
        let images = [
            machine.media().power_cut(),
            machine.unmounted_image().unwrap(),
        ];
        let subjects = images.map(|media| {
            let (_, reading) = media.record(|| check(&*media));
            let is_blank = |&line: &u64| {
                let mut bytes = [0; 64];
                media.load(line, &mut bytes).is_ok() && bytes == [0; 64]
            };
            let lines = reading
                .lines_loaded()
                .into_iter()
                .filter(|line| !is_blank(line))
                .collect();
            Self { media, lines }
        });
        (machine, subjects)
    }

    /// A copy with some lines changed, each together with its twin if it has one.
    fn ruined(&self, rng: &mut Rng) -> Arc<SimMedia> {
        let media = self.media.fork();
        let contents = |line| {
            let mut bytes = [0; 64];
            self.media.load(line, &mut bytes).map(|()| bytes).unwrap()
        };
        for _ in 0..rng.u32(1..5) {
            let chosen = self.lines[rng.usize(..self.lines.len())];
            let (mut bytes, at, how) = (contents(chosen), rng.usize(..64), rng.u32(..6));
            match how {
                0 => rng.fill(&mut bytes),
                1 => bytes[at & !3] = rng.u8(..8),
                _ => bytes[at] ^= 1 << rng.u32(..8),
            }
            let twins = self.lines.iter().filter(|&&line| {
                line % 4096 == chosen % 4096 && contents(line) == contents(chosen)
            });
            twins.for_each(|&line| {
                if how == 2 {
                    media.poison(line)
                } else {
                    media.scribble(line, &bytes)
                }
            });
        }
        media
    }
}

/// Returns whether there was anything to repair, and it could be.
fn repairs(media: &Arc<SimMedia>) -> bool {
    media.limit_loads(1_000_000);
    (1..8).for_each(|ino| drop(inode_log(&**media, ino)));
    let before = media.fingerprint();
    match run_repair(media) {
        Ok(changed) => {
            assert_healthy(media);
            changed
        }
        Err(error) => {
            use Structure::{InodeTable, Superblock};
            let is_fatal = matches!(
                error,
                Error::NotAnImage
                    | Error::Corrupt {
                        what: InodeTable | Superblock,
                        ..
                    }
            );
            assert!(is_fatal && media.fingerprint() == before, "{error}");
            false
        }
    }
}

fn repair_ruins(mode: Mode, seeds: u64) {
    let (mut repaired, mut failed) = (0, Vec::new());
    for subject in Subject::both(mode).1 {
        for seed in 0..seeds {
            let media = subject.ruined(&mut Rng::with_seed(seed));
            let outcome = catch_unwind(AssertUnwindSafe(|| repairs(&media)));
            match outcome {
                Ok(changed) => repaired += u64::from(changed),
                Err(_) => failed.push(seed),
            }
        }
    }
    assert!(failed.is_empty(), "{mode}, seeds {failed:?}");
    assert!(repaired > seeds / 2, "only {repaired} images were repaired");
}

/// With no checksums, the damage passes for good entries.
#[test]
fn ruined_unprotected_images_are_repaired() {
    repair_ruins(Mode::NONE, 1500);
}

#[test]
fn ruined_protected_images_are_repaired() {
    repair_ruins(Mode::FULL, 500);
}

#[test]
fn one_damaged_line_loses_nothing() {
    let (machine, subjects) = Subject::both(Mode::FULL);
    let mut seen = 0;
    for subject in subjects {
        for (index, &line) in subject.lines.iter().enumerate().step_by(3) {
            let media = subject.media.fork();
            match index % 2 {
                0 => media.scribble(line, &[0xa5; 64]),
                _ => media.poison(line),
            }
            let found = faults(&media);
            assert!(!found.iter().any(Fault::loses_data), "{line:#x}: {found:?}");
            assert_eq!(run_repair(&media), Ok(!found.is_empty()), "{line:#x}");
            assert_eq!(faults(&media), [], "{line:#x}");
            machine.boot(media).unwrap().verify().unwrap();
            seen += u64::from(!found.is_empty());
        }
    }
    assert!(seen > 300, "only {seen} lines mattered");
}

#[test]
fn a_repair_cut_short_is_finished_by_the_next() {
    let (_, [_, subject]) = Subject::both(Mode::FULL);
    let mut states = 0;
    for seed in 0..30 {
        let media = subject.ruined(&mut Rng::with_seed(seed));
        let (outcome, recording) = media.record(|| run_repair(&media));
        let points = recording.crash_points.iter().filter(|_| outcome.is_ok());
        for state in points.flat_map(|point| point.states(3, seed)) {
            let crashed = state.media();
            run_repair(&crashed).unwrap();
            assert_eq!(faults(&crashed), [], "seed {seed}");
            let files = |media: &SimMedia| check(media).unwrap().files;
            assert_eq!(files(&crashed), files(&media), "seed {seed}");
            states += 1;
        }
    }
    assert!(states > 500, "only {states} crash states");
}
