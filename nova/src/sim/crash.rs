//! The images that a power cut could leave at one moment. [`CrashPoint::states`] picks which of
//! the pending lines land, and [`CrashState::media`] builds the image.

use alloc::{collections::BTreeSet, sync::Arc, vec, vec::Vec};
use core::fmt;

use fastrand::Rng;

use super::cache::PendingLine;
use super::media::{Device, SimMedia, Site};
use super::pages::Line;

/// With up to this many lines that matter, every subset of them is a candidate.
const EXHAUSTIVE_LINES: usize = 10;

/// The media just before a fence, or as a call returns.
pub struct CrashPoint {
    /// The device with every pending store landed.
    device: Device,
    pending: Vec<PendingLine>,
    fence: Option<Site>,
}

/// One way in which the pending stores of a [`CrashPoint`] could have landed.
pub struct CrashState<'a> {
    point: &'a CrashPoint,
    landings: Vec<Landing>,
}

/// For each 8-byte word of a line, how many of the line's stores have reached it.
type Landing = [usize; 8];

const LOST: Landing = [0; 8];

impl CrashPoint {
    pub(super) fn new(device: Device, pending: Vec<PendingLine>, fence: Option<Site>) -> Self {
        Self {
            device,
            pending,
            fence,
        }
    }

    /// The fence that was about to run, or `None` if the call has returned.
    pub fn fence(&self) -> Option<Site> {
        self.fence
    }

    /// Up to `limit` states, always including those in which nothing and everything lands.
    ///
    /// The candidates are every subset of up to ten lines, or else each line alone and all but
    /// each; every prefix of one line's stores; and random picks with torn lines. If there are too
    /// many, `seed` chooses among them.
    pub fn states(&self, limit: usize, seed: u64) -> Vec<CrashState<'_>> {
        self.states_favouring(None, limit, seed)
    }

    /// The same, varying first the lines at the offsets in `read`.
    pub(super) fn states_favouring(
        &self,
        read: Option<&BTreeSet<u64>>,
        limit: usize,
        seed: u64,
    ) -> Vec<CrashState<'_>> {
        let mut rng = Rng::with_seed(seed ^ self.device.pages.fingerprint());
        let is_read = |&line: &usize| read.is_none_or(|r| r.contains(&self.pending[line].offset));
        let (hot, cold): (Vec<_>, Vec<_>) = (0..self.pending.len()).partition(is_read);
        let mut picks = vec![Pick::Subset(0), Pick::Subset(u64::MAX)];
        for mut tier in [
            self.first_picks(&hot),
            self.further_picks(&hot),
            singly(&cold),
        ] {
            rng.shuffle(&mut tier);
            picks.append(&mut tier);
        }
        let mut seen = BTreeSet::new();
        let landings = picks
            .into_iter()
            .map(|pick| self.land(pick, &hot, &mut rng));
        let distinct = landings.filter(|landings| seen.insert(landings.clone()));
        distinct
            .take(limit.max(2))
            .map(|landings| CrashState {
                point: self,
                landings,
            })
            .collect()
    }

    /// The picks most likely to expose a missing fence.
    fn first_picks(&self, hot: &[usize]) -> Vec<Pick> {
        let mut picks = singly(hot);
        picks.extend(hot.iter().map(|_| Pick::Torn));
        picks
    }

    fn further_picks(&self, hot: &[usize]) -> Vec<Pick> {
        let mut picks = vec![Pick::Torn; 3 * hot.len()];
        if hot.len() <= EXHAUSTIVE_LINES {
            picks.extend((0..1 << hot.len()).map(Pick::Subset));
        }
        for &line in hot {
            for stores in 1..self.pending[line].stores() {
                picks.extend([false, true].map(|rest| Pick::Line { line, stores, rest }));
            }
        }
        picks
    }

    fn land(&self, pick: Pick, hot: &[usize], rng: &mut Rng) -> Vec<Landing> {
        let land_line = |(index, pending): (usize, &PendingLine)| match pick {
            Pick::Subset(mask) => {
                let bit = hot.binary_search(&index).unwrap_or(0).min(63);
                pending.whole(mask >> bit & 1 == 1)
            }
            Pick::Line { line, stores, .. } if line == index => [stores.min(pending.stores()); 8],
            Pick::Line { rest, .. } => pending.whole(rest),
            Pick::Torn if rng.bool() => pending.whole(rng.bool()),
            Pick::Torn => pending.torn(rng),
        };
        self.pending.iter().enumerate().map(land_line).collect()
    }

    pub(super) fn pending_lines(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn with_nothing_landed(&self) -> Arc<SimMedia> {
        CrashState {
            point: self,
            landings: vec![LOST; self.pending.len()],
        }
        .media()
    }

    pub(super) fn with_everything_landed(&self) -> Arc<SimMedia> {
        SimMedia::over(self.device.clone())
    }
}

/// A recipe for a state.
#[derive(Clone, Copy)]
enum Pick {
    /// The favoured lines whose bits are set land whole.
    Subset(u64),
    /// The first stores to one line land, and the other lines all do or all do not.
    Line {
        line: usize,
        stores: usize,
        rest: bool,
    },
    /// Each line lands, is lost or tears, at random.
    Torn,
}

/// Each line alone, and all but each line.
fn singly(lines: &[usize]) -> Vec<Pick> {
    let both = |line| {
        [(usize::MAX, false), (0, true)].map(|(stores, rest)| Pick::Line { line, stores, rest })
    };
    lines.iter().copied().flat_map(both).collect()
}

impl PendingLine {
    fn stores(&self) -> usize {
        self.versions.len() - 1
    }

    fn whole(&self, landed: bool) -> Landing {
        if landed { [self.stores(); 8] } else { LOST }
    }

    /// Cached stores land in order, and only the last to land can tear. Streamed words land in
    /// any order.
    fn torn(&self, rng: &mut Rng) -> Landing {
        let last = rng.usize(1..=self.stores());
        let choices = if self.streamed {
            0..=self.stores()
        } else {
            last - 1..=last
        };
        core::array::from_fn(|_| rng.usize(choices.clone()))
    }

    fn contents(&self, landing: &Landing) -> Line {
        core::array::from_fn(|byte| self.versions[landing[byte / 8]][byte])
    }
}

impl CrashState<'_> {
    /// A new media that holds this state.
    pub fn media(&self) -> Arc<SimMedia> {
        let mut device = self.point.device.clone();
        for (line, landing) in self.point.pending.iter().zip(&self.landings) {
            if *landing != line.whole(true) {
                device.pages.set(line.offset, &line.contents(landing));
            }
        }
        SimMedia::over(device)
    }
}

impl fmt::Display for CrashState<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.point.fence {
            Some(site) => write!(f, "before the fence at {site}")?,
            None => write!(f, "after the return")?,
        }
        let lines = || self.point.pending.iter().zip(&self.landings);
        write!(f, "; landed:")?;
        for (line, _) in lines().filter(|(line, landing)| **landing == line.whole(true)) {
            write!(f, " {:#x}", line.offset)?;
        }
        write!(f, "; lost:")?;
        for (line, landing) in lines().filter(|(line, landing)| **landing != line.whole(true)) {
            write!(f, " {:#x}", line.offset)?;
            if *landing != LOST {
                write!(f, " (in part; stores landed by word: {landing:?})")?;
            }
        }
        Ok(())
    }
}
