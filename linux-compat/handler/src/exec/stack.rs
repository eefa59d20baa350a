//! A program's first stack: its arguments, its environment and the auxiliary vector.

use alloc::vec;
use alloc::vec::Vec;
use core::arch::x86_64::__cpuid;

use linux_raw_sys::auxvec::*;
use linux_raw_sys::elf_uapi::elf64_phdr;
use linux_raw_sys::general::{
    MAP_FIXED, MAP_GROWSDOWN, MINSIGSTKSZ, PROT_NONE, PROT_READ, PROT_WRITE,
};
use runtime::abi::PAGE_SIZE;

use super::elf::Loaded;
use super::{Invocation, MAX_ARGUMENTS};
use crate::cpu::user::User;
use crate::errno::*;
use crate::memory::stacks::{self, GUARD};
use crate::memory::{Request, SPACE};
use crate::root::devices::fill_randomly;
use crate::task::ids;
use crate::time::TICKS_PER_SECOND;

/// The lowest address in use.
struct Stack(usize);

impl Stack {
    fn push_string(&mut self, string: &[u8]) -> Result<usize> {
        // The memory is new, so the NUL is there already.
        self.0 -= string.len() + 1;
        User::at(self.0).write_all(string).map(|()| self.0)
    }

    /// Returns their addresses, then a null pointer. Programs that set their title expect the order.
    fn push_strings(&mut self, strings: &[Vec<u8>]) -> Result<Vec<usize>> {
        let mut addresses = vec![0; strings.len() + 1];
        for (string, address) in strings.iter().zip(&mut addresses).rev() {
            *address = self.push_string(string)?;
        }
        Ok(addresses)
    }
}

/// Returns the stack pointer.
pub fn build(invocation: &Invocation, program: &Loaded, loader: Option<&Loaded>) -> Result<usize> {
    let mut stack = Stack(map()?);
    let path = stack.push_string(&invocation.path)?;
    let environment = stack.push_strings(&invocation.environment)?;
    let arguments = stack.push_strings(&invocation.arguments)?;
    let mut random = [0; 16];
    if fill_randomly(&mut random).is_err() {
        // They only seed the stack protector, which is no reason to refuse the program.
        random = runtime::time::wall_clock().as_nanos().to_le_bytes();
    }
    let ((uid, gid), (effective_uid, effective_gid)) = (ids::real(), ids::effective());
    let auxiliary = [
        (AT_PHDR, program.headers),
        (AT_PHENT, size_of::<elf64_phdr>()),
        (AT_PHNUM, program.header_count),
        (AT_ENTRY, program.entry),
        (AT_BASE, loader.map_or(0, |loader| loader.shift)),
        (AT_PAGESZ, PAGE_SIZE),
        (AT_CLKTCK, TICKS_PER_SECOND as usize),
        (AT_HWCAP, __cpuid(1).edx as usize),
        (AT_MINSIGSTKSZ, MINSIGSTKSZ as usize),
        (AT_UID, uid as usize),
        (AT_EUID, effective_uid as usize),
        (AT_GID, gid as usize),
        (AT_EGID, effective_gid as usize),
        (AT_SECURE, 0),
        (AT_EXECFN, path),
        (AT_PLATFORM, stack.push_string(b"x86_64")?),
        (AT_RANDOM, stack.push_string(&random)?),
        (AT_NULL, 0),
    ];
    let mut words = [vec![invocation.arguments.len()], arguments, environment].concat();
    words.extend(
        auxiliary
            .into_iter()
            .flat_map(|(key, value)| [key as usize, value]),
    );
    let pointer = (stack.0 - size_of_val(&words[..])) & !15;
    User::at(pointer).write_all(&words).map(|()| pointer)
}

/// Returns its top. Pages take memory only once they are touched.
fn map() -> Result<usize> {
    let size = stacks::limit().max(2 * MAX_ARGUMENTS);
    let (len, mut space) = (GUARD + size, SPACE.lock());
    let start = space.map_zeros(Request {
        address: 0,
        len,
        protection: PROT_NONE,
        flags: 0,
    })?;
    space.map_zeros(Request {
        flags: MAP_FIXED | MAP_GROWSDOWN,
        ..Request::over(start + GUARD..start + len, PROT_READ | PROT_WRITE)
    })?;
    Ok(start + len)
}
