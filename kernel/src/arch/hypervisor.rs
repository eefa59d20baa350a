//! What runs this machine, and the exact rate of the time-stamp counter if that is KVM.

use core::arch::x86_64::__cpuid;
use x86_64::registers::model_specific::Msr;

use crate::memory::frame::Frame;

const SIGNATURE: u32 = 0x4000_0000;
const KVM_FEATURES: u32 = 0x4000_0001;
const HAS_KVMCLOCK: u32 = 1 << 3;
/// Takes the physical address of a [`TimeInfo`] for KVM to fill, plus 1; or 0 to stop.
const SYSTEM_TIME: u32 = 0x4b56_4d01;

fn is(signature: &[u8; 12]) -> bool {
    let (is_guest, leaf) = (__cpuid(1).ecx & 1 << 31 != 0, __cpuid(SIGNATURE));
    is_guest
        && [leaf.ebx, leaf.ecx, leaf.edx]
            .map(u32::to_le_bytes)
            .as_flattened()
            == signature
}

/// Whether QEMU emulates the CPU.
pub fn is_emulator() -> bool {
    is(b"TCGTCGTCGTCG")
}

#[derive(Clone, Copy)]
#[repr(C)]
struct TimeInfo {
    /// Odd while KVM changes the rest, which it does only while this CPU is stopped.
    version: u32,
    _times: [u32; 5],
    multiplier: u32,
    shift: i8,
}

/// The length of a tick, in units of 2⁻³² ns.
const fn tick_length(multiplier: u32, shift: i8) -> u64 {
    ((multiplier as u128) << 32 << 32 >> (64 - shift as i32)) as u64
}

// At 4 GHz, and at 500 MHz.
const _: () = assert!(tick_length(1 << 31, -1) == 1 << 30 && tick_length(1 << 31, 2) == 2 << 32);

/// The length of a tick according to kvmclock, in units of 2⁻³² ns.
pub fn kvm_tick_length() -> Option<u64> {
    if !is(b"KVMKVMKVM\0\0\0") || __cpuid(KVM_FEATURES).eax & HAS_KVMCLOCK == 0 {
        return None;
    }
    let page = Frame::new().ok()?;
    // SAFETY: KVM has the register. It fills the page before this CPU goes on, and leaves it alone
    // after the second write.
    let info = unsafe {
        Msr::new(SYSTEM_TIME).write(page.address() as u64 + 1);
        Msr::new(SYSTEM_TIME).write(0);
        page.as_ptr().cast::<TimeInfo>().read_volatile()
    };
    let is_sound = info.version % 2 == 0 && info.multiplier != 0 && info.shift.unsigned_abs() < 32;
    is_sound.then(|| tick_length(info.multiplier, info.shift))
}
