//! Bugs on request, in a build for tests. A client gives an order by opening it as a path, which
//! fails with `ENOENT` once the order is obeyed.
//!
//! | Order | Effect |
//! | --- | --- |
//! | `sabotage kill SEED COUNT MOMENT,...` | dies `COUNT` times, at each of [`MOMENTS`] in turn |
//! | `sabotage done` | fails with `EBUSY` while deaths are still to come |
//! | `sabotage panic`, `sabotage panic once` | panics |
//! | `sabotage store OFFSET` | overwrites a byte of the media, as a wild pointer would |

use alloc::{sync::Arc, vec::Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use nova::{Media, Poisoned};
use runtime::abi::{NO_FD, number::SYS_KILL};
use runtime::error::{EBUSY, EINVAL, ENOENT};
use runtime::{log, raw, thread};
use spin::Once;

use crate::failure::{Failure, Result, require};
use crate::lasting::Lasting;

/// The places in the code that report to [`reach`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Point {
    BeforeCommit,
    AfterCommit,
    Decided,
    Reply,
    Snapshot,
    WriteFault,
    Lock,
    Settling,
    Mounted,
    /// Any store or fence.
    Media,
}

/// A name, the point to wait for, and the most times to let it pass.
const MOMENTS: [(&str, Point, u64); 9] = [
    ("before-commit", Point::BeforeCommit, 20),
    ("after-commit", Point::AfterCommit, 20),
    ("decided", Point::Decided, 20),
    ("reply", Point::Reply, 60),
    ("store", Point::Media, 400),
    ("snapshot", Point::Snapshot, 1),
    ("fault", Point::WriteFault, 4),
    ("lock", Point::Lock, 8),
    ("recovery", Point::Mounted, 1),
];

/// What outlasts each death.
#[repr(C)]
pub struct Plan {
    seed: AtomicU64,
    deaths_left: AtomicU64,
    /// A bit for each of [`MOMENTS`].
    moments: AtomicU64,
    has_panicked: AtomicU64,
}

static PLAN: Once<&Plan> = Once::new();
static MEDIA: Once<Range<usize>> = Once::new();
/// How often the awaited point has been passed.
static PASSED: AtomicU64 = AtomicU64::new(0);
/// The word of the thread that is in the awaited snapshot, fault or recovery, and how many more
/// stores it may make there.
static DOOMED: Once<(usize, AtomicU64)> = Once::new();
static DYING: AtomicBool = AtomicBool::new(false);

impl Plan {
    /// The moment of the next death, and a number that only it and the seed decide.
    fn next(&self) -> Option<((&'static str, Point, u64), u64)> {
        let (left, moments) = (self.deaths_left.load(Relaxed), self.moments.load(Relaxed));
        let turn = left.checked_sub(1)? % u64::from(moments.count_ones());
        let mut chosen = (0..MOMENTS.len()).filter(|index| moments >> index & 1 == 1);
        let random = (self.seed.load(Relaxed) << 20 ^ left).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Some((MOMENTS[chosen.nth(turn as usize)?], random >> 32))
    }
}

pub fn reach(point: Point) {
    let Some(((name, awaited, patience), random)) = PLAN.wait().next() else {
        return;
    };
    if let Some((thread, stores)) = DOOMED.get() {
        let is_inside = matches!(point, Point::Media | Point::Settling);
        let is_over = matches!(point, Point::Reply | Point::Mounted);
        if *thread == thread::local() && (is_over || is_inside && stores.fetch_sub(1, Relaxed) == 0)
        {
            die(name);
        }
    } else if point == awaited && PASSED.fetch_add(1, Relaxed) == random % patience {
        match point {
            Point::Snapshot => doom(random / patience % 64),
            Point::WriteFault => doom(random / patience % 8),
            _ => die(name),
        }
    }
}

fn doom(stores: u64) {
    DOOMED.call_once(|| (thread::local(), stores.into()));
}

fn die(moment: &str) {
    if !DYING.swap(true, Relaxed) {
        log!("sabotage: dying at {moment}");
        // No other thread may take the next death's moment for its own.
        DOOMED.call_once(|| (usize::MAX, 0.into()));
        PLAN.wait().deaths_left.fetch_sub(1, Relaxed);
        // SAFETY: the call touches no memory.
        unsafe { raw::syscall(SYS_KILL, [NO_FD]) }.expect("a process may kill itself");
    }
}

/// Carries out `path` if it is an order.
pub fn obey(path: &[u8]) -> Result<()> {
    let Some(Ok(order)) = path.strip_prefix(b"sabotage ").map(str::from_utf8) else {
        return Ok(());
    };
    let number = |text: &str| text.parse::<u64>().map_err(|_| Failure::Refused(EINVAL));
    let plan = PLAN.wait();
    match order.split(' ').collect::<Vec<_>>()[..] {
        ["kill", seed, count, moments] => {
            let mut bits = 0;
            for name in moments.split(',') {
                let index = MOMENTS.iter().position(|moment| moment.0 == name);
                bits |= 1 << index.ok_or(Failure::Refused(EINVAL))?;
            }
            // The order itself comes again if its answer is lost.
            if plan.moments.swap(bits, Relaxed) == 0 {
                plan.seed.store(number(seed)?, Relaxed);
                plan.deaths_left.store(number(count)?, Relaxed);
                if plan
                    .next()
                    .is_some_and(|((_, point, _), _)| point == Point::Mounted)
                {
                    // There is no recovery until there has been a death.
                    die("the order");
                }
            }
        }
        ["done"] => require(plan.deaths_left.load(Relaxed) == 0, EBUSY)?,
        ["panic"] => panic!("as ordered"),
        ["panic", "once"] => assert!(plan.has_panicked.swap(1, Relaxed) == 1, "as ordered"),
        ["store", offset] => {
            let address = MEDIA.wait().clone().nth(number(offset)? as usize);
            let address = address.ok_or(Failure::Refused(EINVAL))?;
            // SAFETY: the byte is mapped, and the library holds no reference to the media's bytes.
            unsafe { (address as *mut u8).write_volatile(b'!') };
        }
        _ => return Err(Failure::Refused(EINVAL)),
    }
    Err(Failure::Refused(ENOENT))
}

/// Says where stray stores go.
pub fn aim_at(media: *mut u8, size: u64) {
    MEDIA.call_once(|| media as usize..media as usize + size as usize);
}

/// The media, with a point before each store and fence.
pub struct Watched(Arc<dyn Media>);

impl Watched {
    /// Call it before the recovery.
    pub fn around(media: Arc<dyn Media>, lasting: &'static Lasting) -> Arc<dyn Media> {
        let plan = PLAN.call_once(|| &lasting.header.sabotage);
        if let Some(((_, Point::Mounted, _), random)) = plan.next() {
            doom(random % 24);
        }
        Arc::new(Self(media))
    }
}

impl Media for Watched {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        self.0.load(offset, into)
    }

    fn store(&self, offset: u64, bytes: &[u8]) {
        reach(Point::Media);
        self.0.store(offset, bytes);
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        reach(Point::Media);
        self.0.stream(offset, bytes);
    }

    fn flush(&self, offset: u64, length: u64) {
        self.0.flush(offset, length);
    }

    fn fence(&self) {
        reach(Point::Media);
        self.0.fence();
    }

    fn can_write_protect(&self) -> bool {
        self.0.can_write_protect()
    }

    fn set_writable(&self, writable: bool) -> bool {
        self.0.set_writable(writable)
    }
}
