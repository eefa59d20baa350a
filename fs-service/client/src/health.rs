//! The file system as a whole: its space, its errors, scrubbing it and unmounting it.

use alloc::vec::Vec;

use nova_protocol::{Counters, Damage, Operation, ScrubTotals, Usage};
use runtime::error::EPROTO;
use zerocopy::FromBytes;

use crate::request::Request;
use crate::{AsPath, Error, Result};

/// What a scrub found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubReport {
    /// How much was verified, repaired and found beyond repair.
    pub totals: ScrubTotals,
    /// The first [`ScrubReport::MAX_DAMAGE`] things that are beyond repair.
    pub damage: Vec<Damage>,
}

impl ScrubReport {
    /// The most damage that a report lists. Its totals count all of it.
    pub const MAX_DAMAGE: usize = 1024;
}

/// How full the file system is, as `statfs` tells.
pub fn usage() -> Result<Usage> {
    Request::global(Operation::Usage)?.fetch()
}

/// The errors found and repaired since the mount.
pub fn counters() -> Result<Counters> {
    Request::global(Operation::Counters)?.fetch()
}

/// Verifies all metadata and data, and repairs what it can, while other programs carry on.
/// For user 0.
pub fn scrub() -> Result<ScrubReport> {
    let room = size_of::<ScrubTotals>() + ScrubReport::MAX_DAMAGE * size_of::<Damage>();
    let mut request = Request::global(Operation::Scrub)?;
    let (_, output) = request.send(room)?;
    let (totals, rest) = ScrubTotals::read_from_prefix(output).map_err(|_| Error::new(EPROTO))?;
    let damage = rest
        .chunks(size_of::<Damage>())
        .take(totals.damaged as usize);
    Ok(ScrubReport {
        totals,
        damage: damage.flat_map(Damage::read_from_bytes).collect(),
    })
}

/// Where in the image a byte of a file lies, for fault injection. A hole gives `ENXIO`.
/// For user 0.
pub fn locate(path: impl AsPath, offset: u64) -> Result<u64> {
    Request::new(Operation::Locate, path.as_path())?
        .arguments(offset, 0)
        .value()
}

/// Unmounts cleanly and ends the service. Every handle and mapping stops working. For user 0.
pub fn unmount() -> Result<()> {
    Request::global(Operation::Unmount)?.run_explained()
}
