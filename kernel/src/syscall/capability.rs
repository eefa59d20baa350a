//! Calls on capabilities.

use abi::capability::Rights;
use abi::error::{EBADF, EINVAL, EPERM};
use abi::{Error, NO_FD, Result};

use super::files;
use crate::capability::{Capability, Resource};
use crate::device::{self, interrupt, memory_error};
use crate::file::File;
use crate::memory::user;
use crate::{ensure, fail};

/// Fails unless `fd` is the system capability, with the right to act.
pub fn require_system(fd: usize) -> Result<()> {
    let capability = files().capability(fd)?;
    ensure(matches!(capability.resource, Resource::System), EPERM)?;
    capability.check(0, 0, Rights::WRITE).map(drop)
}

pub fn create_memory(len: usize) -> Result<usize> {
    files().insert(NO_FD, File::Capability(Capability::fresh_ram(len)?))
}

pub fn narrow(fd: usize, start: usize, len: usize, rights: usize) -> Result<usize> {
    let rights = u32::try_from(rights)
        .ok()
        .and_then(Rights::from_bits)
        .ok_or(Error::new(EINVAL))?;
    let part = files().capability(fd)?.narrow(start, len, rights)?;
    // From now on, so that the driver misses no interrupt before its first wait.
    if let (Resource::Interrupts, 1) = (&part.resource, len) {
        interrupt::enable(part.range.start);
    }
    files().insert(NO_FD, File::Capability(part))
}

pub fn describe(fd: usize, info: usize) -> Result<usize> {
    let capability = files().capability(fd)?;
    capability.check(0, 0, Rights::empty())?;
    user::write(info, &capability.info())
}

pub fn revoke_derived(fd: usize) -> Result<()> {
    files()
        .capability(fd)
        .map(|capability| capability.revoke_derived())
}

fn port(fd: usize, offset: usize, width: usize, right: Rights) -> Result<u16> {
    let capability = files().capability(fd)?;
    ensure(matches!(capability.resource, Resource::Ports), EBADF)?;
    Ok(capability.check(offset, width, right)?.start as u16)
}

pub fn read_port(fd: usize, offset: usize, width: usize) -> Result<usize> {
    let port = port(fd, offset, width, Rights::READ)?;
    match width {
        1 => Ok(device::read_port::<u8>(port).into()),
        2 => Ok(device::read_port::<u16>(port).into()),
        4 => Ok(device::read_port::<u32>(port) as usize),
        _ => fail(EINVAL),
    }
}

pub fn write_port(fd: usize, offset: usize, width: usize, value: usize) -> Result<()> {
    let port = port(fd, offset, width, Rights::WRITE)?;
    match width {
        1 => device::write_port(port, value as u8),
        2 => device::write_port(port, value as u16),
        4 => device::write_port(port, value as u32),
        _ => return fail(EINVAL),
    }
    Ok(())
}

pub fn wait_for_interrupt(fd: usize, offset: usize, deadline: u64) -> Result<()> {
    let capability = files().capability(fd)?;
    ensure(matches!(capability.resource, Resource::Interrupts), EBADF)?;
    interrupt::wait(capability.check(offset, 1, Rights::READ)?.start, deadline)
}

pub fn wait_for_memory_error(fd: usize, deadline: u64) -> Result<usize> {
    let capability = files().capability(fd)?;
    ensure(matches!(capability.resource, Resource::Devices(_)), EBADF)?;
    let range = capability.check(0, capability.range.len(), Rights::READ)?;
    Ok(memory_error::wait(range.clone(), deadline)? - range.start)
}
