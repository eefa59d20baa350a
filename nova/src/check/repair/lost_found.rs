//! Names, in `/lost+found`, for files that have lost theirs.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use super::Surgeon;
use crate::check::history::View;
use crate::check::problem::{Finding, Owner, Remedy};
use crate::format::ROOT_INO;
use crate::format::entry::{Body, Child, FIRST_COOKIE};
use crate::format::geometry::SystemLog;
use crate::inode::table::free_inodes;
use crate::{FileKind, Result};

const LOST_FOUND: &str = "lost+found";

/// A name to add. If it is taken, it gets a number after it.
struct Addition {
    name: String,
    ino: u64,
    kind: FileKind,
    views: Range<View>,
}

impl Surgeon<'_> {
    /// Does the next step of naming the orphans: making room for `lost+found`, making it, or
    /// filling it.
    pub(super) fn adopt(&mut self, findings: &[&Finding]) -> Result<()> {
        let mut orphans: Vec<Addition> = Vec::new();
        for found in findings {
            let (Owner::File(ino), Remedy::Adopt { views }) = (found.owner, found.remedy.clone())
            else {
                continue;
            };
            match orphans
                .last_mut()
                .filter(|last| last.ino == ino && last.views.end == views.start)
            {
                Some(last) => last.views.end = views.end,
                None => {
                    let kind = self.scan.files[&ino].birth.kind;
                    orphans.push(Addition {
                        name: format!("#{ino}"),
                        ino,
                        kind,
                        views,
                    });
                }
            }
        }
        let first = orphans
            .iter()
            .map(|orphan| orphan.views.start)
            .min()
            .unwrap_or(0);
        let views = first..self.scan.live() + 1;
        match (self.find_lost_found(&views), self.free_ino()) {
            (Some(directory), _) => self.add_names(directory, &orphans),
            (None, Some(ino)) => self.make_lost_found(ino, views),
            (None, None) => self.grow_table(),
        }
    }

    fn find_lost_found(&self, views: &Range<View>) -> Option<u64> {
        let found = self.scan.contents.names.iter().find(|name| {
            (name.directory, name.child.kind) == (ROOT_INO, FileKind::Directory)
                && name.name.starts_with(LOST_FOUND.as_bytes())
                && name.views.start <= views.start
                && name.views.end == views.end
        });
        Some(found?.child.ino)
    }

    fn free_ino(&self) -> Option<u64> {
        let mut tables = self.scan.tables.iter().enumerate();
        tables.find_map(|(lane, table)| {
            Some(
                self.store
                    .geometry
                    .ino(lane, table.free.iter().next()?.start),
            )
        })
    }

    fn grow_table(&mut self) -> Result<()> {
        let (start, _) = self.space.allocate_pages(&self.store, 0, 1)?;
        self.store.write_copies(start, &free_inodes(start));
        let log = self.read_log(Owner::System(SystemLog::Layout))?;
        let mut entries = log.entries();
        entries.push(self.scan.entry_in(
            self.scan.live(),
            Body::Table {
                lane: 0,
                start,
                pages: 1,
            },
        ));
        self.replace_log(Owner::System(SystemLog::Layout), entries)
    }

    /// The name comes first: after a crash it is merely dangling, where the inode would be lost.
    fn make_lost_found(&mut self, ino: u64, views: Range<View>) -> Result<()> {
        let kind = FileKind::Directory;
        let mut birth = self
            .scan
            .made_up_birth(kind, self.scan.epoch_of(views.start));
        let root = &self.scan.files[&ROOT_INO].birth;
        (birth.uid, birth.gid, birth.time) = (root.uid, root.gid, self.store.platform.now());
        self.add_names(
            ROOT_INO,
            &[Addition {
                name: LOST_FOUND.into(),
                ino,
                kind,
                views,
            }],
        )?;
        self.install(self.place_of(Owner::File(ino))?, Some(birth), &[])
    }

    fn add_names(&mut self, directory: u64, additions: &[Addition]) -> Result<()> {
        let log = self.read_log(Owner::File(directory))?;
        let mut entries = log.entries();
        let (mut taken, mut cookie) = (BTreeSet::new(), FIRST_COOKIE);
        for entry in &entries {
            if let Body::Name {
                name,
                child: Some(child),
            } = entry.body
            {
                cookie = cookie.max(child.cookie + 1);
                taken.insert(name.to_vec());
            }
        }
        let mut unique = |wanted: &String| {
            let numbered = (1..).map(|number| format!("{wanted}.{number}"));
            let mut names = core::iter::once(wanted.clone())
                .chain(numbered)
                .map(String::into_bytes);
            names
                .find(|name| taken.insert(name.clone()))
                .unwrap_or_default()
        };
        let names: Vec<_> = additions
            .iter()
            .map(|addition| unique(&addition.name))
            .collect();
        for (
            (
                name,
                Addition {
                    ino, kind, views, ..
                },
            ),
            cookie,
        ) in names.iter().zip(additions).zip(cookie..)
        {
            let child = Some(Child {
                ino: *ino,
                kind: *kind,
                cookie,
            });
            entries.push(self.scan.entry_in(views.start, Body::Name { name, child }));
            if views.end <= self.scan.live() {
                entries.push(
                    self.scan
                        .entry_in(views.end, Body::Name { name, child: None }),
                );
            }
        }
        self.replace_log(Owner::File(directory), entries)
    }
}
