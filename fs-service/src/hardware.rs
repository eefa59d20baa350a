//! The service's own view of the NVDIMM, and the CPU's random numbers.

use alloc::{format, string::String};
use core::arch::x86_64::{__cpuid, _rdrand64_step};
use core::ptr::NonNull;

use nova::Memory;
use runtime::capability::Capability;
use runtime::memory::{self, READ_WRITE};

/// The protection key of the NVDIMM's pages.
const KEY: u8 = 1;

/// Maps the whole range for good. With `write_protect`, this thread and those that it starts can
/// store there only while the library allows it.
pub fn map_nvdimm(nvdimm: &Capability, write_protect: bool) -> Result<Memory, String> {
    let mapping = nvdimm
        .map(READ_WRITE)
        .map_err(|error| format!("cannot map the NVDIMM: {error}"))?;
    if write_protect {
        mapping
            .set_key(KEY)
            .map_err(|_| "write-protect needs a CPU with protection keys")?;
        memory::set_key_rights(0b10 << (2 * KEY));
    }
    let size = mapping.len() as u64;
    let base = NonNull::new(mapping.into_raw()).expect("no mapping starts at 0");
    #[cfg(feature = "sabotage")]
    crate::sabotage::aim_at(base.as_ptr(), size);
    // SAFETY: the range stays mapped, and the service reaches it only through this `Memory`.
    let media = unsafe { Memory::new(base, size) };
    Ok(if write_protect {
        media.with_protection_key(KEY)
    } else {
        media
    })
}

/// A random number from the CPU, if it makes them.
pub fn random() -> Option<u64> {
    let mut value = 0;
    // SAFETY: CPUID says that the instruction exists.
    (__cpuid(1).ecx & 1 << 30 != 0 && unsafe { _rdrand64_step(&mut value) } == 1).then_some(value)
}
