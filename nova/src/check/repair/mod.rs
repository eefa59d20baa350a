//! `fsck --repair`. Each round scans the image and puts right the earliest [`Stage`] of what it
//! found, until nothing is left.
//!
//! It may be interrupted anywhere. The checkpoint goes first; after that each step copies good
//! bytes over bad ones, or replaces a whole log in one transaction. The next run finds the rest.

mod edit;
mod lost_found;
mod surgeon;

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::Depth;
use super::problem::{Fault, Finding, Owner, Problem, Remedy, Stage};
use super::scan::Scan;
use crate::{FileSystem, Media, MountOptions, Platform, Result};
pub(super) use surgeon::Surgeon;

/// Far more than any damage needs, since each round finishes a stage.
const MAX_ROUNDS: usize = 64;

/// Repairs an image that is not mounted, and returns whether it changed anything. `repairing`
/// hears of each problem just before it is dealt with. [`check`](super::check) says what is left.
///
/// Files that no directory names any more go to `/lost+found`, as `#` and their inode number.
/// Snapshots are repaired like the live tree. Without the list of inode tables nothing can be
/// done: the image is then left as it is, and the result is an error. So is an unmounted image
/// that lacks the room to write a damaged log afresh.
pub fn repair(
    media: Arc<dyn Media>,
    platform: Arc<dyn Platform>,
    mut progress: impl FnMut(u64, u64),
    mut repairing: impl FnMut(&Problem),
) -> Result<bool> {
    let mut changed = false;
    for _ in 0..MAX_ROUNDS {
        let scan = Scan::of(&*media, Depth::Data, &mut progress)?;
        let findings = &scan.reader.findings;
        findings.iter().try_for_each(refuse_without_layout)?;
        let Some(stage) = findings
            .iter()
            .filter_map(|found| found.remedy.stage())
            .min()
        else {
            if changed {
                FileSystem::mount(media.clone(), platform, &MountOptions::default())?.unmount()?;
            }
            return Ok(changed);
        };
        let due: Vec<_> = findings
            .iter()
            .filter(|found| found.remedy.stage() == Some(stage))
            .collect();
        due.iter()
            .for_each(|found| repairing(&scan.describe(found)));
        Surgeon::begin(&scan, media.clone(), platform.clone())?.treat(stage, &due)?;
        media.sync()?;
        changed = true;
    }
    Ok(changed)
}

fn refuse_without_layout(finding: &Finding) -> Result<()> {
    match (&finding.remedy, &finding.fault) {
        (Remedy::None, &Fault::LostMetadata { what, offset }) => Err(what.damaged_at(offset)),
        _ => Ok(()),
    }
}

impl Surgeon<'_> {
    fn treat(&mut self, stage: Stage, findings: &[&Finding]) -> Result<()> {
        if stage == Stage::Orphans {
            return self.adopt(findings);
        }
        let mut by_log: BTreeMap<Owner, Vec<&Finding>> = BTreeMap::new();
        for &finding in findings {
            match finding.remedy {
                Remedy::Copy { from, to, length } => self.copy(from, to, length),
                Remedy::Enable { feature } => self.store.enable(feature),
                Remedy::Erase { offset } => self.erase_line(offset),
                Remedy::Blank { ref lines } => self.blank_lines(lines),
                Remedy::Mend { block } => self.mend_page(block),
                Remedy::Unbind { directory, .. } => by_log
                    .entry(Owner::File(directory))
                    .or_default()
                    .push(finding),
                Remedy::Rewrite | Remedy::Remap { .. } | Remedy::Relink => {
                    by_log.entry(finding.owner).or_default().push(finding);
                }
                Remedy::Recover | Remedy::Adopt { .. } | Remedy::None => {}
            }
        }
        by_log
            .into_iter()
            .try_for_each(|(owner, findings)| self.correct_log(owner, &findings))
    }
}
