//! What each remedy does to the entries of a log.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use super::Surgeon;
use crate::Result;
use crate::check::history::{Data, File, View};
use crate::check::problem::{Finding, Owner, Remedy};
use crate::check::scan::Scan;
use crate::format::entry::{Blocks, Body, Contents, Entry, SYMLINK_TARGET, Stamps};
use crate::format::geometry::SystemLog;
use crate::format::{Epoch, ROOT_INO};
use crate::limits::MAX_LINKS;

impl Surgeon<'_> {
    /// Writes a log afresh, with the remedies of all `findings` applied.
    pub(super) fn correct_log(&mut self, owner: Owner, findings: &[&Finding]) -> Result<()> {
        let scan = self.scan;
        let log = self.read_log(owner)?;
        let mut entries = log.entries();
        match owner {
            Owner::File(ino) => {
                let Some(file) = scan.files.get(&ino).filter(|file| !file.is_hopeless) else {
                    return self.free_inode(ino);
                };
                self.protect_exposed(findings)?;
                entries = remap(entries, findings);
                unbind(&mut entries, findings);
                backdate_target(&mut entries, file.birth.epoch);
                if findings
                    .iter()
                    .any(|found| matches!(found.remedy, Remedy::Relink))
                {
                    relink(&mut entries, scan, ino, file);
                }
            }
            Owner::System(SystemLog::Snapshots) => restate_snapshots(&mut entries, scan),
            _ => {}
        }
        self.replace_log(owner, entries)
    }

    /// Gives checksums to the pages that are about to be declared written.
    fn protect_exposed(&self, findings: &[&Finding]) -> Result<()> {
        findings.iter().try_for_each(|found| match found.remedy {
            Remedy::Remap {
                ref pages,
                block,
                to: Some(Contents::Written),
            } => (block..block + (pages.end - pages.start))
                .try_for_each(|block| self.store.seal_data(block)),
            _ => Ok(()),
        })
    }
}

impl Scan<'_> {
    /// The last epoch that a view sees.
    pub(super) fn epoch_of(&self, view: View) -> Epoch {
        self.snapshots
            .get(view)
            .map_or(self.epoch, |snapshot| snapshot.id)
    }

    /// An entry that takes effect from `view` on, and changes no time.
    pub(in crate::check) fn entry_in<'e>(&self, view: View, body: Body<'e>) -> Entry<'e> {
        let time = self.reader.geometry.info.created;
        Entry {
            epoch: self.epoch_of(view),
            time,
            stamps: Stamps::empty(),
            body,
        }
    }
}

/// Follows each extent that maps pages which must change with one that changes them.
fn remap<'e>(entries: Vec<Entry<'e>>, findings: &[&Finding]) -> Vec<Entry<'e>> {
    // Pages are mapped to the same blocks if their distance from those blocks is the same.
    let mut changes = BTreeMap::new();
    for found in findings {
        if let Remedy::Remap {
            ref pages,
            block,
            to,
        } = found.remedy
        {
            changes.insert(
                (block.wrapping_sub(pages.start), pages.end),
                (pages.clone(), to),
            );
        }
    }
    let mut corrected = Vec::new();
    for entry in entries {
        corrected.push(entry.clone());
        let Body::Extent {
            ref pages,
            blocks: Some(blocks),
            size,
        } = entry.body
        else {
            continue;
        };
        let mapped = Data {
            ino: 0,
            pages: pages.clone(),
            blocks,
            views: 0..0,
        };
        let distance = blocks.first.wrapping_sub(pages.start);
        let candidates = changes.range((distance, pages.start + 1)..=(distance, u64::MAX));
        for (_, (changed, to)) in
            candidates.take_while(|(_, (changed, _))| changed.start < pages.end)
        {
            let [_, part, _] = mapped.split(changed);
            let blocks = to.map(|contents| Blocks {
                contents,
                ..part.blocks
            });
            corrected.push(Entry {
                body: Body::Extent {
                    pages: part.pages,
                    blocks,
                    size,
                },
                ..entry
            });
        }
    }
    corrected
}

fn unbind(entries: &mut [Entry], findings: &[&Finding]) {
    let doomed = findings.iter().filter_map(|found| match found.remedy {
        Remedy::Unbind { cookie, .. } => Some((found.owner, cookie)),
        _ => None,
    });
    let doomed: BTreeSet<_> = doomed.collect();
    for entry in entries {
        if let Body::Name { child, .. } = &mut entry.body {
            child.take_if(|child| doomed.contains(&(Owner::File(child.ino), child.cookie)));
        }
    }
}

/// A symlink has its target in every view that has the symlink.
fn backdate_target(entries: &mut [Entry], birth: Epoch) {
    for entry in entries {
        if let Body::Value {
            name: SYMLINK_TARGET,
            ..
        } = entry.body
        {
            entry.epoch = birth;
        }
    }
}

/// Replaces all that a log says of links with what the file's names imply.
fn relink(entries: &mut Vec<Entry>, scan: &Scan, ino: u64, file: &File) {
    for entry in entries
        .iter_mut()
        .filter(|entry| matches!(entry.body, Body::Links { .. }))
    {
        entry.body = Body::Stamp;
    }
    for span in scan.spans(ino, file) {
        let (links, parent) = match span.names {
            0 => (span.recorded.count, span.recorded.parent),
            _ if file.is_directory() => (
                1,
                if span.names == 1 {
                    span.parent
                } else {
                    ROOT_INO
                },
            ),
            names => (names.min(MAX_LINKS.into()) as u32, 0),
        };
        entries.push(scan.entry_in(span.views.start, Body::Links { links, parent }));
    }
}

/// Leaves the last rollback, each snapshot that the scan accepted, and the current epoch.
fn restate_snapshots<'e>(entries: &mut Vec<Entry<'e>>, scan: &'e Scan) {
    entries.clear();
    if !scan.rolled_back.is_empty() {
        let body = Body::DropSnapshots {
            ids: scan.rolled_back.clone(),
            rollback: true,
        };
        entries.push(Entry {
            epoch: scan.rolled_back.end,
            ..scan.entry_in(0, body)
        });
    }
    for snapshot in &scan.snapshots {
        let body = Body::Snapshot {
            id: snapshot.id,
            name: &snapshot.name,
        };
        entries.push(Entry {
            epoch: snapshot.id + 1,
            time: snapshot.taken,
            stamps: Stamps::empty(),
            body,
        });
    }
    entries.push(scan.entry_in(scan.live(), Body::Stamp));
}
