//! Seeded workloads. A [`Workload`] looks at what a machine holds, so that most of its steps make
//! sense, and a few do not.

use alloc::{format, string::String, vec, vec::Vec};

use fastrand::Rng;

use super::Machine;
use crate::FileKind;
use crate::limits::PAGE_SIZE;

/// An endless source of random steps.
#[non_exhaustive]
pub struct Workload {
    /// The most bytes that one step writes or allocates. Most steps take far fewer.
    pub largest_write: u64,
    /// Each is here as often as it should come up.
    topics: Vec<Topic>,
    /// How many of the existing files of a kind are chosen from.
    spread: usize,
    rng: Rng,
}

#[derive(Clone, Copy)]
enum Topic {
    Names,
    Data,
    Attributes,
    Handles,
    Mappings,
    Snapshots,
    Rollback,
    Machine,
}

/// With their usual weights.
const TOPICS: [(Topic, usize); 8] = [
    (Topic::Names, 30),
    (Topic::Data, 30),
    (Topic::Attributes, 11),
    (Topic::Handles, 6),
    (Topic::Mappings, 9),
    (Topic::Snapshots, 6),
    (Topic::Rollback, 1),
    (Topic::Machine, 5),
];

/// Paths to choose from.
struct Paths {
    any: String,
    file: String,
    dir: String,
    new: String,
}

impl Workload {
    /// The workload that `seed` stands for. Seeds differ in their mix of steps and in how many
    /// files they spread them over, so that some build wide trees and others long logs.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let weights =
            TOPICS.map(|(topic, weight)| vec![topic; weight * [0, 1, 1, 1, 4][rng.usize(..5)]]);
        let topics = [&[Topic::Names, Topic::Data][..], &weights.concat()].concat();
        let spread = [1, 3, usize::MAX, usize::MAX][rng.usize(..4)];
        Self {
            largest_write: 3 * PAGE_SIZE,
            topics,
            spread,
            rng,
        }
    }

    /// A step to run next on `machine`. It may fail, if the model fails alike.
    pub fn next_step(&mut self, machine: &Machine) -> String {
        let paths = self.paths(machine);
        let step = match self.topics[self.rng.usize(..self.topics.len())] {
            Topic::Names => self.name_step(&paths),
            Topic::Data => self.data_step(&paths.file),
            Topic::Attributes => self.attribute_step(&paths.any),
            Topic::Handles => self.handle_step(&paths),
            Topic::Mappings => self.mapping_step(&paths.file),
            Topic::Snapshots => self.snapshot_step(),
            Topic::Rollback => format!("rollback {}", self.snapshot_name()),
            Topic::Machine => self
                .pick(&["remount", "crash", "lane 0", "lane 1", "scrub"])
                .into(),
        };
        format!("?{step}")
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.rng.usize(..choices.len())]
    }

    fn paths(&mut self, machine: &Machine) -> Paths {
        let existing = machine.model.paths();
        let mut existing_path = |kind: Option<FileKind>| {
            // Now and then the wrong kind of file, for the errors' sake.
            let kind = kind.filter(|_| self.rng.u32(..16) > 0);
            let fits = existing
                .iter()
                .filter(|(_, other)| kind.is_none_or(|kind| kind == *other));
            let fits: Vec<_> = fits
                .take(self.spread)
                .map(|(path, _)| path.as_str())
                .collect();
            String::from(self.rng.choice(fits).unwrap_or("/a"))
        };
        let (any, mut file) = (existing_path(None), existing_path(Some(FileKind::File)));
        let dir = existing_path(Some(FileKind::Directory));
        if self.rng.u32(..10) == 0 {
            file = self.handle().into();
        }
        let parent = if self.rng.bool() || dir.len() > 200 {
            ""
        } else {
            &dir
        };
        let name = self
            .pick(&["a", "b", "c", "d", "e"])
            .repeat(self.name_length());
        Paths {
            new: format!("{parent}/{name}"),
            any,
            file,
            dir,
        }
    }

    /// Mostly one letter, and sometimes enough to spill over a log entry's first line.
    fn name_length(&mut self) -> usize {
        if self.rng.u32(..8) > 0 {
            1
        } else {
            [20, 70, 255][self.rng.usize(..3)]
        }
    }

    fn handle(&mut self) -> &'static str {
        self.pick(&["#1", "#2"])
    }

    fn name_step(
        &mut self,
        Paths {
            any,
            file,
            dir,
            new,
        }: &Paths,
    ) -> String {
        let other = if self.rng.bool() { dir } else { new };
        match self.rng.u32(..20) {
            0..4 => format!("create {new}"),
            4..6 => format!("mkdir {new}"),
            6 => format!(
                "symlink {} {new}",
                self.pick(&["a", "../b", "/c/d", ".", any])
            ),
            7 => format!("mknod {new} {}", self.rng.u32(..)),
            8..10 => format!("link {file} {new}"),
            10..13 => format!("unlink {any}"),
            13 => format!("rmdir {dir}"),
            14..16 => format!("rename {any} {new}"),
            16 => format!("{} {any} {other}", self.pick(&["rename", "rename-new"])),
            17..19 => format!("exchange {any} {other}"),
            _ => format!("empty {new}"),
        }
    }

    /// A size or an offset, often at or beside the edge of a word, line, strip or page.
    fn amount(&mut self, most: u64) -> u64 {
        let unit = [1, 8, 64, 512, PAGE_SIZE, PAGE_SIZE][self.rng.usize(..6)];
        let units = if self.rng.u32(..4) == 0 {
            most / unit
        } else {
            4
        };
        let nudge = [0, 0, 0, 1, -1][self.rng.usize(..5)];
        (self.rng.u64(..=units) * unit)
            .saturating_add_signed(nudge)
            .min(most)
    }

    fn data_step(&mut self, file: &str) -> String {
        let far = if self.rng.u32(..40) == 0 {
            1 << self.rng.u32(20..48)
        } else {
            0
        };
        let offset = far + self.amount(2 * self.largest_write);
        let length = self.amount(self.largest_write);
        match self.rng.u32(..10) {
            0..4 => format!("write {file} {offset} {length}"),
            4..6 => format!("append {file} {length}"),
            6 => format!("truncate {file} {offset}"),
            _ => {
                let verbs = [
                    "allocate",
                    "allocate-keep",
                    "punch",
                    "punch",
                    "zero",
                    "zero-keep",
                ];
                format!("{} {file} {offset} {length}", self.pick(&verbs))
            }
        }
    }

    fn attribute_step(&mut self, file: &str) -> String {
        let name = self.pick(&["user.a", "user.b", "trusted.c"]);
        match self.rng.u32(..8) {
            0 => format!("chmod {file} {:o}", self.rng.u32(..0o10000)),
            1 => format!("chown {file} {} {}", self.rng.u32(..3), self.rng.u32(..3)),
            2 => format!("touch {file} {}", self.rng.i64(-1 << 34..1 << 34)),
            3..5 => format!("read {file}"),
            5..7 => format!("setxattr {file} {name} {}", self.amount(9000)),
            _ => format!("removexattr {file} {name}"),
        }
    }

    fn handle_step(&mut self, Paths { file, dir, .. }: &Paths) -> String {
        let handle = self.handle();
        match self.rng.u32(..5) {
            0..2 => format!("open {handle} {file}"),
            2 => format!("tmpfile {handle} {dir}"),
            _ => format!("close {handle}"),
        }
    }

    fn mapping_step(&mut self, file: &str) -> String {
        let (offset, length) = (self.amount(2 * PAGE_SIZE), 1 + self.amount(300));
        match self.rng.u32(..8) {
            0..4 => format!(
                "{} {file} {offset} {length}",
                self.pick(&["store", "persist"])
            ),
            4 => format!("load {file} {offset}"),
            5 => format!("msync {file}"),
            _ => "unmap".into(),
        }
    }

    fn snapshot_name(&mut self) -> &'static str {
        self.pick(&["s1", "s2", "s3"])
    }

    fn snapshot_step(&mut self) -> String {
        match self.pick(&[
            "snapshot", "snapshot", "snapshot", "forget", "forget", "reclaim",
        ]) {
            "reclaim" => "reclaim".into(),
            verb => format!("{verb} {}", self.snapshot_name()),
        }
    }
}
