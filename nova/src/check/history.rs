//! Replays one file's log into what it holds in every *view*: each snapshot, oldest first, and then
//! the live tree. A name or a block is recorded once, with the range of views that see it, so the
//! cost does not grow with the number of snapshots.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use crate::format::entry::{Blocks, Body, Child, Entry, SYMLINK_TARGET};
use crate::format::inode::Birth;
use crate::format::{Epoch, Pair};
use crate::{FileKind, Timestamp};

/// An index into the snapshots. One past the last is the live tree.
pub(super) type View = usize;

pub(super) struct Snapshot {
    pub id: Epoch,
    pub name: Vec<u8>,
    pub taken: Timestamp,
}

/// The first view that sees what was done in `epoch`.
pub(super) fn view_of(snapshots: &[Snapshot], epoch: Epoch) -> View {
    snapshots.partition_point(|snapshot| snapshot.id < epoch)
}

/// An inode in use.
pub(super) struct File {
    /// Made up, if the real one is lost.
    pub birth: Birth,
    pub log_pages: Vec<Pair>,
    /// Never empty, and in order of view.
    pub links: Vec<Links>,
    /// From the view of its birth to that of its last entry. Once it has no links, these keep it.
    pub held_by: Range<View>,
    /// Nothing can be made of it, so a repair frees it.
    pub is_hopeless: bool,
    pub is_damaged: bool,
}

/// What a file records from one view on.
#[derive(Clone, Copy)]
pub(super) struct Links {
    pub from: View,
    pub count: u32,
    pub parent: u64,
}

impl File {
    pub fn is_linked(&self) -> bool {
        self.links.last().is_some_and(|links| links.count > 0)
    }

    pub fn is_directory(&self) -> bool {
        self.birth.kind == FileKind::Directory
    }
}

pub(super) struct Name {
    pub directory: u64,
    pub name: Box<[u8]>,
    pub child: Child,
    pub views: Range<View>,
}

/// Consecutive pages of a file, in consecutive blocks.
#[derive(Clone)]
pub(super) struct Data {
    pub ino: u64,
    pub pages: Range<u64>,
    pub blocks: Blocks,
    /// Empty for the last contents of a file that nothing keeps.
    pub views: Range<View>,
}

impl Data {
    pub fn block_range(&self) -> Range<u64> {
        self.blocks.first..self.blocks.first + (self.pages.end - self.pages.start)
    }

    /// The part that is in `blocks`.
    pub fn part(&self, blocks: Range<u64>) -> Self {
        let page = |block| self.pages.start + (block - self.blocks.first);
        let pages = page(blocks.start)..page(blocks.end);
        Self {
            pages,
            blocks: Blocks {
                first: blocks.start,
                ..self.blocks
            },
            ..self.clone()
        }
    }

    /// The parts before `pages`, within them, and after them. Any may be empty.
    pub fn split(&self, pages: &Range<u64>) -> [Self; 3] {
        let (all, Range { start, end }) = (self.block_range(), self.pages.clone());
        let [from, to] =
            [pages.start, pages.end].map(|page| all.start + (page.clamp(start, end) - start));
        [all.start..from, from..to, to..all.end].map(|blocks| self.part(blocks))
    }
}

/// The names and the data of all files.
#[derive(Default)]
pub(super) struct Contents {
    pub names: Vec<Name>,
    pub data: Vec<Data>,
}

/// Whether a file of this kind can have `body` in its log.
pub(super) fn admits(kind: FileKind, body: &Body) -> bool {
    match *body {
        Body::Extent { .. } => kind == FileKind::File,
        Body::Name { .. } => kind == FileKind::Directory,
        Body::Value {
            name: SYMLINK_TARGET,
            ..
        } => kind == FileKind::Symlink,
        Body::Stamp | Body::Owner { .. } | Body::Links { .. } => true,
        Body::Value { .. } | Body::DropValue { .. } => true,
        _ => false,
    }
}

/// One file, part of the way through its log.
pub(super) struct History<'a> {
    ino: u64,
    snapshots: &'a [Snapshot],
    /// Where names and data go once their last view is known.
    ended: &'a mut Contents,
    /// Unknown if the birth record is lost, until an entry gives it away.
    pub kind: Option<FileKind>,
    /// The first view in which a symlink has its target.
    pub target_from: Option<View>,
    links: Vec<Links>,
    /// By first page.
    data: BTreeMap<u64, Data>,
    names: BTreeMap<Box<[u8]>, (Child, View)>,
}

impl<'a> History<'a> {
    pub fn new(
        ino: u64,
        birth: &Birth,
        snapshots: &'a [Snapshot],
        ended: &'a mut Contents,
    ) -> Self {
        let from = view_of(snapshots, birth.epoch);
        let links = alloc::vec![Links {
            from,
            count: birth.links,
            parent: birth.parent
        }];
        let (data, names) = Default::default();
        Self {
            ino,
            snapshots,
            ended,
            kind: Some(birth.kind),
            target_from: None,
            links,
            data,
            names,
        }
    }

    /// Returns false if the entry does not belong in this file's log.
    pub fn apply(&mut self, entry: &Entry) -> bool {
        let candidates = [FileKind::File, FileKind::Directory, FileKind::Symlink];
        let mut kinds = candidates
            .into_iter()
            .filter(|&kind| admits(kind, &entry.body));
        match (self.kind, kinds.next(), kinds.next()) {
            (None, only, None) if only.is_some() => self.kind = only,
            (kind, ..) if !admits(kind.unwrap_or(FileKind::File), &entry.body) => return false,
            _ => {}
        }
        let view = view_of(self.snapshots, entry.epoch);
        match entry.body {
            Body::Extent {
                ref pages, blocks, ..
            } => self.map(pages, blocks, view),
            Body::Name { name, child } => self.bind(name, child, view),
            Body::Links {
                links: count,
                parent,
            } => {
                self.links.pop_if(|links| links.from == view);
                self.links.push(Links {
                    from: view,
                    count,
                    parent,
                });
            }
            Body::Value {
                name: SYMLINK_TARGET,
                offset: 0,
                bytes,
            } => self.target_from = (!bytes.is_empty()).then_some(view),
            _ => {}
        }
        true
    }

    fn map(&mut self, pages: &Range<u64>, blocks: Option<Blocks>, view: View) {
        while let Some((&first, old)) = self.data.range(..pages.end).next_back()
            && old.pages.end > pages.start
            && !pages.is_empty()
        {
            let [before, mut gone, after] = old.split(pages);
            self.data.remove(&first);
            let rest = [before, after]
                .into_iter()
                .filter(|part| !part.pages.is_empty());
            self.data.extend(rest.map(|part| (part.pages.start, part)));
            gone.views.end = view;
            self.ended
                .data
                .extend((!gone.views.is_empty()).then_some(gone));
        }
        if let Some(blocks) = blocks {
            let data = Data {
                ino: self.ino,
                pages: pages.clone(),
                blocks,
                views: view..view,
            };
            self.data.insert(pages.start, data);
        }
    }

    fn bind(&mut self, name: &[u8], child: Option<Child>, view: View) {
        if let Some((name, (child, from))) = self
            .names
            .remove_entry(name)
            .filter(|(_, (_, from))| *from < view)
        {
            self.ended.names.push(Name {
                directory: self.ino,
                name,
                child,
                views: from..view,
            });
        }
        self.names
            .extend(child.map(|child| (name.into(), (child, view))));
    }

    /// Ends all that is left, given the epoch of the last entry. Returns the file's link counts.
    pub fn finish(self, last_epoch: Epoch) -> Vec<Links> {
        let (directory, all) = (self.ino, self.snapshots.len() + 1);
        let is_linked = self.links.last().is_some_and(|links| links.count > 0);
        let end = if is_linked {
            all
        } else {
            view_of(self.snapshots, last_epoch)
        };
        let data = self.data.into_values();
        self.ended.data.extend(data.map(|data| Data {
            views: data.views.start..end,
            ..data
        }));
        let name = |(name, (child, from))| Name {
            directory,
            name,
            child,
            views: from..all,
        };
        self.ended.names.extend(self.names.into_iter().map(name));
        self.links
    }
}
