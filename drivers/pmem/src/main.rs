//! The persistent-memory driver. It alone keeps the device address space.
//!
//! Opening `0`, `1` and so on in its scheme gives a capability for exactly that NVDIMM's range, in
//! order of address. A call whose first word is that number gives its NUMA node. Whoever holds a
//! descriptor into the scheme may ask; being user 0 is not enough.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

mod nfit;

use alloc::vec;
use alloc::vec::Vec;

use runtime::abi::boot::{DEVICE_MEMORY, FIRMWARE_TABLES};
use runtime::capability::{Capability, Rights};
use runtime::error::{EBADF, ENODEV, EOPNOTSUPP};
use runtime::memory::MapFlags;
use runtime::scheme::{Operation, Socket};
use runtime::{Error, Fd, Result, env, log};

use crate::nfit::Nvdimm;

runtime::main!(main);

fn main() -> Result<()> {
    let take = |name| env::take_descriptor(name).ok_or(Error::new(EBADF));
    let socket = Socket::from(take("socket")?);
    let memory = Capability::from(take(DEVICE_MEMORY)?);
    let ranges = find_ranges(take(FIRMWARE_TABLES)?.into())?;
    Err(socket.serve(|request| {
        Some(match request.operation() {
            Operation::Open { .. } => match derive(&memory, &ranges, request.payload()) {
                Ok(capability) => request.reply_with_fd(capability),
                Err(error) => request.reply(Err(error)),
            },
            Operation::Call {
                words: [number, ..],
                ..
            } => match ranges.get(number as usize) {
                Some(nvdimm) => request.reply(Ok(nvdimm.node as usize)),
                None => request.fail(ENODEV),
            },
            _ => request.fail(EOPNOTSUPP),
        })
    }))
}

fn find_ranges(firmware: Capability) -> Result<Vec<Nvdimm>> {
    let mapping = firmware.map(MapFlags::PROT_READ)?;
    let mut tables = vec![0; mapping.len()];
    mapping.read(0, &mut tables);
    let mut ranges: Vec<_> = nfit::persistent_ranges(&tables).collect();
    ranges.sort_unstable_by_key(|nvdimm| nvdimm.addresses.start);
    for (
        number,
        Nvdimm {
            addresses: range,
            node,
        },
    ) in ranges.iter().enumerate()
    {
        log!(
            "NVDIMM {number}: {} MiB at {:#x}, node {node}",
            (range.end - range.start) >> 20,
            range.start
        );
    }
    Ok(ranges)
}

fn derive(memory: &Capability, ranges: &[Nvdimm], name: &[u8]) -> Result<Fd> {
    let number = str::from_utf8(name)
        .ok()
        .and_then(|name| name.parse::<usize>().ok());
    let range = number
        .and_then(|number| Some(&ranges.get(number)?.addresses))
        .ok_or(Error::new(ENODEV))?;
    memory
        .narrow(range.start, range.end - range.start, Rights::all())?
        .fd()
        .try_clone()
}
