//! The service's own view of the NVDIMMs, and the CPU's random numbers.

use alloc::string::{String, ToString};
use alloc::{format, sync::Arc, vec::Vec};
use core::arch::x86_64::{__cpuid, _rdrand64_step};
use core::iter;
use core::ptr::NonNull;

use nova::{Device, DeviceSet, Memory};
use nova_protocol::nvdimm_name;
use runtime::capability::Capability;
use runtime::env;
use runtime::memory::{self, READ_WRITE};

/// The protection key of the NVDIMM's pages.
const KEY: u8 = 1;

pub struct Nvdimms {
    /// In the order that init passed them, which is how `set` numbers them.
    pub capabilities: Vec<Capability>,
    pub set: DeviceSet,
}

impl Nvdimms {
    /// Maps every range for good. With `write_protect`, this thread and those that it starts can
    /// store there only while the library allows it.
    pub fn map(write_protect: bool) -> Result<Self, String> {
        let capabilities: Vec<_> = (0..)
            .map_while(|number| Capability::take(&nvdimm_name(number)))
            .collect();
        let nodes = env::args().skip(2).filter_map(|word| {
            str::from_utf8(word.strip_prefix(b"node=")?)
                .ok()?
                .parse()
                .ok()
        });
        let device = |(capability, node)| {
            let mut device = Device::new(Arc::new(map_nvdimm(capability, write_protect)?));
            device.node = node;
            Ok(device)
        };
        let devices = capabilities
            .iter()
            .zip(nodes.chain(iter::repeat(0)))
            .map(device);
        let set = DeviceSet::open(devices.collect::<Result<_, String>>()?);
        Ok(Self {
            set: set.map_err(|error| error.to_string())?,
            capabilities,
        })
    }
}

fn map_nvdimm(nvdimm: &Capability, write_protect: bool) -> Result<Memory, String> {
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
