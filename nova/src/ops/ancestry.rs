//! Whether one directory lies below another, without a climb to the root each time.

use alloc::vec::Vec;

use hashbrown::HashMap;

use crate::budget::Share;
use crate::format::ROOT_INO;
use crate::volume::Trail;
use crate::{Error, FileSystem, Node, Result};

/// The most DRAM that a directory on the trail takes.
const BYTES_PER_LEVEL: usize = 96;

impl Trail {
    /// Forgets `directory`, which is about to move, and all below it.
    pub(super) fn cut_at(&mut self, directory: &Node) {
        if let Some(depth @ 1..) = self.depth_of(directory) {
            self.truncate(depth - 1);
        }
    }

    fn depth_of(&self, directory: &Node) -> Option<usize> {
        match directory.ino() {
            ROOT_INO => Some(0),
            _ => self.depths.get(&identity(directory)).copied(),
        }
    }

    fn truncate(&mut self, depth: usize) {
        for directory in self.directories.drain(depth..) {
            self.depths.remove(&directory);
        }
        if depth == 0 {
            (self.directories, self.depths) = (Vec::new(), HashMap::new());
        }
    }

    /// Turns off at `depth` to follow `climbed`, once climbing has cost as much as that loses.
    fn offer(&mut self, depth: usize, climbed: Vec<(u64, u32)>) {
        self.steps += climbed.len();
        if !climbed.is_empty() && self.steps >= self.directories.len() - depth {
            self.steps = 0;
            self.truncate(depth);
            for directory in climbed.into_iter().rev() {
                self.directories.push(directory);
                self.depths.insert(directory, self.directories.len());
            }
        }
    }
}

fn identity(directory: &Node) -> (u64, u32) {
    (directory.ino(), directory.generation())
}

impl FileSystem {
    /// The child of `upper` that is `lower` or holds it, if there is one.
    pub(super) fn child_towards(
        &self,
        trail: &mut Trail,
        upper: &Node,
        lower: &Node,
    ) -> Result<Option<u64>> {
        // A removed directory may still be on the trail, below others that are gone.
        if self.volume.read(lower)?.file.links == 0 {
            return Err(Error::NotFound);
        }
        let longest = self.volume.budget.bytes(Share::STEP) / BYTES_PER_LEVEL;
        let (mut found, mut climbed, mut joined) = (None, Vec::new(), trail.depth_of(lower));
        if joined.is_none() {
            self.climb(lower, |child, parent| {
                found = found.or((parent.ino() == upper.ino()).then(|| child.ino()));
                climbed.extend((climbed.len() <= longest).then(|| identity(child)));
                joined = trail.depth_of(parent);
                Ok(joined.is_some())
            })?;
        }
        let joined = joined.unwrap_or(0);
        if let Some(depth) = trail.depth_of(upper).filter(|&depth| depth < joined) {
            found = Some(trail.directories[depth].0);
        }
        if joined + climbed.len() <= longest {
            trail.offer(joined, climbed);
        }
        Ok(found)
    }
}
