//! The directories that renames have climbed through, so that the next need not climb to the root
//! to learn whether one lies below another.

use alloc::vec::Vec;
use core::num::NonZeroU32;

use hashbrown::HashMap;

use crate::Node;
use crate::format::ROOT_INO;

/// The most DRAM that a directory takes here.
pub(crate) const BYTES_PER_DIRECTORY: usize = 128;

/// A directory's number and generation.
pub(crate) type Identity = (u64, u32);

/// A part of the tree, from the root down. Directories are known by their places in it.
pub(crate) struct Ancestry {
    /// The root is the first. Those that have been forgotten stay until all are.
    members: Vec<Member>,
    places: HashMap<Identity, u32>,
}

#[derive(Clone, Copy, Default)]
struct Member {
    identity: Identity,
    depth: u32,
    parent: u32,
    /// An ancestor, so chosen that any other is a logarithm of jumps and steps away.
    jump: u32,
    first_child: Option<NonZeroU32>,
    next_sibling: Option<NonZeroU32>,
}

impl Node {
    pub(crate) fn identity(&self) -> Identity {
        (self.ino(), self.generation())
    }
}

impl Default for Ancestry {
    fn default() -> Self {
        Self {
            members: alloc::vec![Member::default()],
            places: HashMap::new(),
        }
    }
}

impl Ancestry {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn place_of(&self, directory: &Node) -> Option<u32> {
        match directory.ino() {
            ROOT_INO => Some(0),
            _ => self.places.get(&directory.identity()).copied(),
        }
    }

    /// Adds a child of the directory at `parent`, and returns its place.
    pub fn add(&mut self, parent: u32, identity: Identity) -> u32 {
        let (place, above) = (self.members.len() as u32, self.at(parent));
        let (near, far) = (self.at(above.jump), self.at(self.at(above.jump).jump));
        let joins_two_jumps = above.depth - near.depth == near.depth - far.depth;
        self.members.push(Member {
            identity,
            depth: above.depth + 1,
            parent,
            jump: if joins_two_jumps { near.jump } else { parent },
            first_child: None,
            next_sibling: above.first_child,
        });
        self.members[parent as usize].first_child = NonZeroU32::new(place);
        self.places.insert(identity, place);
        place
    }

    /// Forgets `directory`, which is about to move, and all below it.
    pub fn forget(&mut self, directory: &Node) {
        let mut doomed = Vec::from_iter(self.place_of(directory).and_then(NonZeroU32::new));
        let top = doomed.first().copied();
        while let Some(place) = doomed.pop() {
            let member = &mut self.members[place.get() as usize];
            doomed.extend(member.first_child.take());
            doomed.extend(member.next_sibling.filter(|_| Some(place) != top));
            if self.places.get(&member.identity) == Some(&place.get()) {
                self.places.remove(&member.identity);
            }
        }
    }

    /// The number of the child of the directory at `upper` that is or holds the one at `lower`.
    pub fn child_towards(&self, upper: u32, lower: u32) -> Option<u64> {
        let (depth, mut member) = (self.at(upper).depth + 1, self.at(lower));
        while member.depth > depth {
            let overshoots = self.at(member.jump).depth < depth;
            member = self.at(if overshoots {
                member.parent
            } else {
                member.jump
            });
        }
        (member.depth == depth && member.parent == upper).then_some(member.identity.0)
    }

    fn at(&self, place: u32) -> Member {
        self.members[place as usize]
    }
}
