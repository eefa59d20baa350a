//! Kernel stacks. Each has an unmapped page below it, so an overflow is a panic, not corruption.

#![forbid(unsafe_code)]

use abi::{PAGE_SIZE, Result};
use alloc::vec::Vec;

use super::{STACKS, frame, map_kernel};
use crate::sync::SpinLock;

const SIZE: usize = 6 * PAGE_SIZE;

/// Stacks stay mapped for the next thread, which saves a TLB shootdown.
static POOL: SpinLock<Pool> = SpinLock::new(Pool {
    spare: Vec::new(),
    end: STACKS,
});

struct Pool {
    spare: Vec<usize>,
    end: usize,
}

pub struct KernelStack {
    top: usize,
}

impl KernelStack {
    pub fn new() -> Result<Self> {
        let mut pool = POOL.lock();
        if let Some(top) = pool.spare.pop() {
            return Ok(Self { top });
        }
        frame::ensure_room()?;
        let top = pool.end + PAGE_SIZE + SIZE;
        map_kernel(top - SIZE..top)?;
        pool.end = top;
        Ok(Self { top })
    }

    /// The top of a stack that a CPU keeps for good.
    pub fn permanent() -> usize {
        core::mem::ManuallyDrop::new(Self::new().expect("there is RAM at boot")).top
    }

    pub fn top(&self) -> usize {
        self.top
    }
}

impl Drop for KernelStack {
    fn drop(&mut self) {
        POOL.lock().spare.push(self.top);
    }
}
