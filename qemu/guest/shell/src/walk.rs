//! Visits a tree of any depth and width, by handles and not by paths. Make a [`Walk`].
//!
//! Only the innermost directories stay open. The way back to the others is through `..`.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use nova_client::{self as fs, AsPath, DirEntry, File, ReadDir};

use crate::call::Outcome;
use crate::memory::{self, Room};
use crate::{interrupt, values};

const MOST_OPEN: usize = 16;
const MOVED: &str = "a directory was moved meanwhile";

pub struct Walk {
    here: Level,
    /// The nearest of the directories above, each with the name that leads down from it.
    open: VecDeque<(Level, Vec<u8>)>,
    /// The rest of them: each one's inode number, and the cookies around that name.
    closed: Vec<(u64, [u64; 2])>,
    room: Room,
}

pub enum Step {
    /// A name in [`Walk::directory`]. To see what a directory holds, call [`Walk::enter`].
    Found(DirEntry),
    /// All that this directory holds has been visited, and the walk is back in its parent.
    Left(Vec<u8>),
}

struct Level {
    listing: ReadDir,
    /// Before and after the latest entry.
    cookies: [u64; 2],
}

impl Level {
    fn open(path: impl AsPath, cookie: u64) -> Outcome<Self> {
        let mut listing = fs::read_dir(fs::no_follow(&path))?;
        listing.seek(cookie);
        let cookies = [cookie; 2];
        Ok(Self { listing, cookies })
    }

    fn next(&mut self) -> Outcome<Option<DirEntry>> {
        let entry = self.listing.next().transpose()?;
        Ok(entry.inspect(|entry| self.cookies = [self.cookies[1], entry.cookie]))
    }

    fn ino(&self) -> Outcome<u64> {
        Ok(self.listing.directory().metadata()?.ino)
    }
}

impl Walk {
    pub fn new(root: &[u8]) -> Outcome<Self> {
        Ok(Self {
            here: Level::open(root, 0)?,
            open: VecDeque::new(),
            closed: Vec::new(),
            room: Room::default(),
        })
    }

    pub fn directory(&self) -> &File {
        self.here.listing.directory()
    }

    pub fn next(&mut self) -> Outcome<Option<Step>> {
        interrupt::check()?;
        if let Some(entry) = self.here.next()? {
            return Ok(Some(Step::Found(entry)));
        }
        let (parent, name) = match self.open.pop_back() {
            Some(open) => open,
            None => match self.closed.pop() {
                Some((ino, cookies)) => self.reopen_parent(ino, cookies)?,
                None => return Ok(None),
            },
        };
        self.here = parent;
        Ok(Some(Step::Left(name)))
    }

    /// Goes into the directory that was just found.
    pub fn enter(&mut self, name: &[u8]) -> Outcome {
        if !self.room.holds(size_of_val(&self.closed[..])) {
            return Err(memory::exceeded("the tree is too deep"));
        }
        let inner = Level::open(self.directory().at(name), 0)?;
        let parent = core::mem::replace(&mut self.here, inner);
        self.open.push_back((parent, name.into()));
        if self.open.len() > MOST_OPEN
            && let Some((outermost, _)) = self.open.pop_front()
        {
            self.closed.push((outermost.ino()?, outermost.cookies));
        }
        Ok(())
    }

    /// The path from the root to `name`, for a message. A long one loses its start.
    pub fn path(&self, name: &[u8]) -> Vec<u8> {
        let start = if self.closed.is_empty() { "" } else { "..." };
        let names = self.open.iter().map(|open| &open.1[..]).chain([name]);
        names.fold(start.into(), |path, name| values::join(&path, name))
    }

    fn reopen_parent(&self, ino: u64, cookies: [u64; 2]) -> Outcome<(Level, Vec<u8>)> {
        let mut parent = Level::open(self.directory().at(".."), cookies[0])?;
        let entry = parent.next()?.ok_or(MOVED)?;
        if (parent.ino()?, parent.cookies) != (ino, cookies) {
            return Err(MOVED.into());
        }
        Ok((parent, entry.name))
    }
}
