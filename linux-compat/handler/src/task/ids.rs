//! User and group ids. The kernel knows only the effective ones, and vouches for those.

use alloc::vec::Vec;

use runtime::abi::number::SYS_SET_CREDENTIALS;
use runtime::abi::process::MAX_GROUPS;
use runtime::process::{self, Credentials};
use runtime::raw::syscall;
use runtime::sync::Mutex;

use crate::cpu::user::User;
use crate::errno::*;

pub const USER: usize = 0;
pub const GROUP: usize = 1;

const REAL: usize = 0;
const EFFECTIVE: usize = 1;
const SAVED: usize = 2;
/// In place of an id: leave it as it is.
const KEEP: u32 = u32::MAX;

pub static IDS: Mutex<Ids> = Mutex::new(Ids {
    ids: [[0; 3]; 2],
    groups: Vec::new(),
});

#[derive(Clone, PartialEq)]
pub struct Ids {
    /// For the user and for the group: the real, the effective and the saved id.
    ids: [[u32; 3]; 2],
    groups: Vec<u32>,
}

impl Ids {
    fn is_privileged(&self) -> bool {
        self.ids[USER][EFFECTIVE] == 0
    }

    fn pair(&self, which: usize) -> (u32, u32) {
        (self.ids[USER][which], self.ids[GROUP][which])
    }

    /// Has the kernel act as `which` of them. The process may change again while any user id is 0.
    #[expect(unsafe_code, reason = "a raw call")]
    fn announce(&self, which: usize) -> Result {
        let (uid, gid) = self.pair(which);
        let credentials = Credentials::new(uid, gid, &self.groups)?;
        // SAFETY: the call only reads.
        unsafe {
            syscall(
                SYS_SET_CREDENTIALS,
                [
                    &raw const credentials as usize,
                    self.ids[USER].contains(&0).into(),
                ],
            )
        }?;
        Ok(())
    }

    fn assign(&mut self, kind: usize, wanted: [u32; 3]) -> Result {
        let held = self.ids[kind];
        self.ids[kind] = core::array::from_fn(|which| {
            if wanted[which] == KEEP {
                held[which]
            } else {
                wanted[which]
            }
        });
        require(self.ids[kind].iter().all(|id| held.contains(id)), EPERM)
    }
}

/// Applies `edit`, whose `EPERM` user 0 overrides.
fn change(edit: impl FnOnce(&mut Ids) -> Result) -> Result {
    let mut ids = IDS.lock();
    let mut new = ids.clone();
    let allowed = edit(&mut new);
    if !ids.is_privileged() {
        allowed?;
    }
    if new != *ids {
        new.announce(EFFECTIVE)?;
        *ids = new;
    }
    Ok(())
}

/// Starts from the credentials that the process was given.
pub fn adopt() {
    let given = process::credentials();
    *IDS.lock() = Ids {
        ids: [[given.uid; 3], [given.gid; 3]],
        groups: given.groups().into(),
    };
}

/// As an exec does.
pub fn save_effective() {
    let (uid, gid) = effective();
    // Neither can fail, since each takes an id that the process has.
    let _ = (
        set_all(GROUP, [KEEP, KEEP, gid]),
        set_all(USER, [KEEP, KEEP, uid]),
    );
}

/// Runs `check` with the real ids in place of the effective ones, as `access` does.
pub fn as_real(check: impl FnOnce() -> Result) -> Result {
    let ids = IDS.lock();
    if ids.pair(REAL) == ids.pair(EFFECTIVE) {
        drop(ids);
        return check();
    }
    ids.announce(REAL)?;
    let result = check();
    ids.announce(EFFECTIVE).and(result)
}

pub fn real() -> (u32, u32) {
    IDS.lock().pair(REAL)
}

pub fn effective() -> (u32, u32) {
    IDS.lock().pair(EFFECTIVE)
}

pub fn get_all(kind: usize, out: [User<u32>; 3]) -> Result {
    let ids = IDS.lock().ids[kind];
    out.into_iter()
        .zip(ids)
        .try_for_each(|(out, id)| out.write(&id))
}

pub fn set(kind: usize, id: u32) -> Result {
    require(id != KEEP, EINVAL)?;
    change(|ids| {
        ids.assign(
            kind,
            if ids.is_privileged() {
                [id; 3]
            } else {
                [KEEP, id, KEEP]
            },
        )
    })
}

pub fn set_two(kind: usize, real: u32, effective: u32) -> Result {
    change(|ids| {
        let saves = real != KEEP || ![KEEP, ids.ids[kind][REAL]].contains(&effective);
        let allowed = ids.assign(kind, [real, effective, KEEP]);
        if saves {
            ids.ids[kind][SAVED] = ids.ids[kind][EFFECTIVE];
        }
        allowed
    })
}

pub fn set_all(kind: usize, wanted: [u32; 3]) -> Result {
    change(|ids| ids.assign(kind, wanted))
}

pub fn getgroups(room: i32, out: User<u32>) -> Result<usize> {
    let groups = IDS.lock().groups.clone();
    if room != 0 {
        require(room >= groups.len() as i32, EINVAL)?;
        out.write_all(&groups)?;
    }
    Ok(groups.len())
}

pub fn setgroups(count: u32, groups: User<u32>) -> Result {
    require(count as usize <= MAX_GROUPS, EINVAL)?;
    let groups = groups.read_all(count as usize)?;
    change(|ids| {
        ids.groups = groups;
        Err(EPERM)
    })
}
