//! Checks that the names form a tree in every view, and that each inode agrees with its names.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;

use super::history::{File, Links, Name, View};
use super::problem::{Fault, Finding, Owner, Problem, Remedy};
use super::scan::Scan;
use crate::FileKind;
use crate::format::ROOT_INO;
use crate::limits::MAX_PATH;
use crate::snapshot::SNAPSHOTS_NAME;
use crate::space::range_set::RangeSet;

/// Views in which neither a file's names nor its record of them change.
pub(super) struct Span {
    pub views: Range<View>,
    pub recorded: Links,
    pub names: u64,
    /// The directory that has its name, if it has exactly one.
    pub parent: u64,
}

impl Scan<'_> {
    pub fn check_tree(&mut self) {
        self.contents
            .names
            .sort_unstable_by_key(|name| (name.child.ino, name.views.start));
        let mut findings = self.bad_names();
        findings.extend(self.cycles());
        let mut occupied: BTreeMap<u64, RangeSet> = BTreeMap::new();
        for Name {
            directory, views, ..
        } in &self.contents.names
        {
            occupied
                .entry(*directory)
                .or_default()
                .insert(as_numbers(views));
        }
        for (&ino, file) in self.files.iter().filter(|(_, file)| !file.is_hopeless) {
            for span in self.spans(ino, file) {
                let holds_names = occupied
                    .get(&ino)
                    .is_some_and(|views| views.overlaps(&as_numbers(&span.views)));
                let view = Some(span.views.end - 1);
                let finding = |(fault, remedy)| Finding {
                    fault,
                    owner: Owner::File(ino),
                    view,
                    remedy,
                };
                findings.extend(self.judge(ino, file, &span, holds_names).map(finding));
            }
        }
        for Finding {
            fault,
            owner,
            view,
            remedy,
        } in findings
        {
            self.reader.note_about(owner, view, fault, remedy);
        }
    }

    /// Every name that leads to `ino` in some view, rightly or not.
    fn names_of(&self, ino: u64) -> &[Name] {
        let names = &self.contents.names;
        let rest = &names[names.partition_point(|name| name.child.ino < ino)..];
        &rest[..rest.partition_point(|name| name.child.ino == ino)]
    }

    fn name_in(&self, ino: u64, view: View) -> Option<&Name> {
        self.names_of(ino)
            .iter()
            .find(|name| name.views.contains(&view))
    }

    fn leads_to_its_file(&self, name: &Name) -> bool {
        self.files.get(&name.child.ino).is_some_and(|file| {
            file.birth.kind == name.child.kind && file.held_by.start <= name.views.start
        })
    }

    fn bad_names(&self) -> Vec<Finding> {
        let mut by_cookie: Vec<&Name> = self.contents.names.iter().collect();
        by_cookie
            .sort_unstable_by_key(|name| (name.directory, name.child.cookie, name.views.start));
        let mut findings = Vec::new();
        for same in by_cookie
            .chunk_by(|a, b| (a.directory, a.child.cookie) == (b.directory, b.child.cookie))
        {
            let mut taken_until = 0;
            for &name in same {
                let is_reserved = name.directory == ROOT_INO && *name.name == *SNAPSHOTS_NAME;
                if !self.leads_to_its_file(name) {
                    findings.push(unbind(name, Fault::DanglingName));
                } else if is_reserved || name.views.start < taken_until {
                    findings.push(unbind(name, Fault::ClashingName));
                }
                taken_until = taken_until.max(name.views.end);
            }
        }
        findings
    }

    /// A cycle that begins in some view includes a name that begins there, so only those are
    /// followed upwards.
    fn cycles(&self) -> Vec<Finding> {
        let names = self.contents.names.iter();
        let mut starts: Vec<_> = names
            .filter(|name| name.child.kind == FileKind::Directory)
            .collect();
        starts.sort_by_key(|name| name.views.start);
        let mut findings = Vec::new();
        for starts in starts.chunk_by(|a, b| a.views.start == b.views.start) {
            // For each directory passed in this view, the climb that passed it.
            let mut passed = BTreeMap::new();
            for (climb, start) in starts.iter().enumerate() {
                let mut ino = start.child.ino;
                while let Some(name) = self.name_in(ino, start.views.start) {
                    if let Some(earlier) = passed.insert(ino, climb) {
                        findings.extend((earlier == climb).then(|| unbind(name, Fault::Cycle)));
                        break;
                    }
                    ino = name.directory;
                }
            }
        }
        findings
    }

    /// Divides the views that a file exists in.
    pub fn spans(&self, ino: u64, file: &File) -> Vec<Span> {
        // Summing the directories gives the parent whenever there is just one.
        let mut steps: Vec<(View, i64, u64)> =
            file.links.iter().map(|links| (links.from, 0, 0)).collect();
        for name in self
            .names_of(ino)
            .iter()
            .filter(|name| self.leads_to_its_file(name))
        {
            steps.push((name.views.start, 1, name.directory));
            steps.push((name.views.end, -1, name.directory.wrapping_neg()));
        }
        steps.push((self.live() + 1, 0, 0));
        steps.sort_unstable();

        let (mut names, mut parent) = if ino == ROOT_INO {
            (1u64, ROOT_INO)
        } else {
            (0, 0)
        };
        let span = |pair: &[(View, i64, u64)]| {
            let ((start, count, directory), end) = (pair[0], pair[1].0);
            (names, parent) = (
                names.wrapping_add_signed(count),
                parent.wrapping_add(directory),
            );
            let recorded = file.links[file.links.partition_point(|links| links.from <= start) - 1];
            (start < end).then_some(Span {
                views: start..end,
                recorded,
                names,
                parent,
            })
        };
        steps.windows(2).filter_map(span).collect()
    }

    fn judge(
        &self,
        ino: u64,
        file: &File,
        span: &Span,
        holds_names: bool,
    ) -> Option<(Fault, Remedy)> {
        let Span {
            ref views,
            recorded,
            names,
            parent,
        } = *span;
        if names == 0 {
            let is_wanted = recorded.count > 0 || holds_names;
            is_wanted.then(|| {
                (
                    Fault::Unreachable,
                    Remedy::Adopt {
                        views: views.clone(),
                    },
                )
            })
        } else if names > 1 && file.is_directory() {
            let here = self
                .names_of(ino)
                .iter()
                .filter(|name| name.views.contains(&views.start));
            let surplus =
                here.max_by_key(|name| (name.directory != recorded.parent, name.child.cookie))?;
            Some((Fault::SecondName, unbind(surplus, Fault::SecondName).remedy))
        } else if names != u64::from(recorded.count) {
            Some((
                Fault::LinkCount {
                    recorded: recorded.count,
                    names,
                },
                Remedy::Relink,
            ))
        } else if file.is_directory() && parent != recorded.parent {
            Some((
                Fault::WrongParent {
                    recorded: recorded.parent,
                    actual: parent,
                },
                Remedy::Relink,
            ))
        } else {
            None
        }
    }

    /// A finding, with the path of its file.
    pub fn describe(&self, finding: &Finding) -> Problem {
        let ino = if let Owner::File(ino) = finding.owner {
            Some(ino)
        } else {
            None
        };
        let path = ino.and_then(|ino| {
            let names = self.names_of(ino).iter();
            let name = match finding.remedy {
                Remedy::Unbind { directory, cookie } => names
                    .clone()
                    .find(|name| (name.directory, name.child.cookie) == (directory, cookie)),
                _ => finding.view.and_then(|view| self.name_in(ino, view)),
            };
            let name = name.or_else(|| names.max_by_key(|name| name.views.end));
            let view = name.map_or(self.live(), |name| {
                finding
                    .view
                    .filter(|view| name.views.contains(view))
                    .unwrap_or(name.views.end - 1)
            });
            if ino == ROOT_INO {
                Some(b"/".to_vec())
            } else {
                Some(self.path(name?, view))
            }
        });
        Problem {
            fault: finding.fault.clone(),
            ino,
            path,
        }
    }

    /// The path of a name. One that does not reach the root starts with `...`.
    fn path(&self, name: &Name, view: View) -> Vec<u8> {
        let (mut parts, mut passed) = (alloc::vec![&*name.name], BTreeSet::from([name.child.ino]));
        let (mut directory, mut length) = (name.directory, 0);
        while let Some(name) = self
            .name_in(directory, view)
            .filter(|_| length < MAX_PATH && passed.insert(directory))
        {
            parts.push(&name.name);
            (directory, length) = (name.directory, length + name.name.len() + 1);
        }
        match self.snapshots.get(view) {
            _ if directory != ROOT_INO => parts.push(b"..."),
            Some(snapshot) => parts.extend([&snapshot.name[..], SNAPSHOTS_NAME, b""]),
            None => parts.push(b""),
        }
        parts.reverse();
        parts.join(&b'/')
    }
}

fn as_numbers(views: &Range<View>) -> Range<u64> {
    views.start as u64..views.end as u64
}

fn unbind(name: &Name, fault: Fault) -> Finding {
    let remedy = Remedy::Unbind {
        directory: name.directory,
        cookie: name.child.cookie,
    };
    Finding {
        fault,
        owner: Owner::File(name.child.ino),
        view: Some(name.views.end - 1),
        remedy,
    }
}
