//! A scheme's window: a range of addresses, with a page table of its own, that only its daemon sees.
//!
//! The slots come first, and stay mapped. Above them are lanes, each of which shows one long buffer
//! for as long as its request lasts.

use abi::capability::Rights;
use abi::error::{ENOMEM, ENOSPC};
use abi::memory::USER_END;
use abi::scheme::BUFFER_LIMIT;
use abi::{Error, Result};
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::slot::{MAX_SLOTS, SLOT_SPAN};
use crate::ensure;
use crate::memory::frame::Frame;
use crate::memory::space::AddressSpace;
use crate::memory::table::{PageTable, TOP_SPAN};
use crate::memory::user::READABLE_END;
use crate::sync::SpinLock;
use crate::task::pressure;

const WINDOWS: usize = (READABLE_END - USER_END) / TOP_SPAN;
/// Room for a buffer that starts anywhere in a page, and then a gap.
const LANE_SPAN: usize = 2 * BUFFER_LIMIT;

static TAKEN: SpinLock<[bool; WINDOWS]> = SpinLock::new([false; _]);

pub struct Window {
    pub start: usize,
    contents: SpinLock<Contents>,
}

struct Contents {
    table: PageTable,
    viewer: Option<Arc<AddressSpace>>,
    spare_lanes: Vec<usize>,
    next_lane: usize,
}

impl Window {
    pub fn new() -> Result<Self> {
        let mut taken = TAKEN.lock();
        let index = taken
            .iter()
            .position(|taken| !taken)
            .ok_or(Error::new(ENOSPC))?;
        let start = USER_END + index * TOP_SPAN;
        let table = PageTable::new(start..start + TOP_SPAN)?;
        taken[index] = true;
        let next_lane = start + MAX_SLOTS * SLOT_SPAN;
        Ok(Self {
            start,
            contents: SpinLock::new(Contents {
                table,
                viewer: None,
                spare_lanes: Vec::new(),
                next_lane,
            }),
        })
    }

    /// Lets `space` see it. Nobody else does.
    pub fn show(&self, space: &Arc<AddressSpace>) -> Result<()> {
        let contents = &mut *self.contents.lock();
        // SAFETY: `hide` unlinks it, at the latest when the window is dropped.
        space.with_table(|table| unsafe { table.link(&mut contents.table, true) })?;
        contents.viewer = Some(space.clone());
        Ok(())
    }

    pub fn hide(&self) {
        let contents = &mut *self.contents.lock();
        if let Some(space) = contents.viewer.take() {
            // SAFETY: `with_table` flushes the TLBs.
            let unlinked =
                space.with_table(|table| unsafe { table.link(&mut contents.table, false) });
            unlinked.expect("`show` made the tables");
        }
    }

    pub fn map(&self, address: usize, frame: &Frame, rights: Rights) -> Result<()> {
        pressure::with_room(|| {
            let table = &mut self.contents.lock().table;
            table.insert(address, frame.clone(), rights, 0)
        })
    }

    /// The address of an empty lane.
    pub fn take_lane(&self) -> Result<usize> {
        let mut contents = self.contents.lock();
        if let Some(lane) = contents.spare_lanes.pop() {
            return Ok(lane);
        }
        ensure(contents.next_lane < self.start + TOP_SPAN, ENOMEM)?;
        contents.next_lane += LANE_SPAN;
        Ok(contents.next_lane - LANE_SPAN)
    }

    pub fn clear_lane(&self, lane: usize) {
        let (mut contents, range) = (self.contents.lock(), lane..lane + LANE_SPAN);
        let _removed = contents.table.remove(range.clone(), &range);
        contents.viewer.iter().for_each(|space| space.flush());
        contents.spare_lanes.push(lane);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.hide();
        TAKEN.lock()[(self.start - USER_END) / TOP_SPAN] = false;
    }
}
