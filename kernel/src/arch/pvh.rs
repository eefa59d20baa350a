//! What the PVH boot protocol tells the kernel. Read it before starting other CPUs, whose
//! trampoline may overwrite it.

#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::ops::Range;

use crate::memory::firmware_value;

const MAGIC: u32 = 0x336e_c578;
const MEMORY_TYPE_RAM: u64 = 1;
const MAX_RANGES: usize = 32;
const MAX_COMMAND_LINE: usize = 4096;

#[derive(Clone, Copy)]
#[repr(C)]
struct StartBlock {
    magic: u32,
    version: u32,
    flags: u32,
    module_count: u32,
    modules: usize,
    command_line: usize,
    rsdp: usize,
    memory_map: usize,
    memory_map_len: u32,
    reserved: u32,
}
abi::plain!(StartBlock, 56);

/// All addresses are physical.
pub struct BootInfo {
    /// The `-initrd` file.
    pub archive: Range<usize>,
    pub rsdp: usize,
    command_line: usize,
    ram: [Range<usize>; MAX_RANGES],
    ram_count: usize,
}

impl BootInfo {
    pub fn read(address: u64) -> Self {
        let block: StartBlock = firmware_value(address as usize);
        assert!(
            block.magic == MAGIC && block.version >= 1,
            "not booted through PVH"
        );
        assert!(
            block.module_count > 0,
            "no boot archive: give QEMU an -initrd"
        );
        let [start, len] = firmware_value::<[usize; 2]>(block.modules);
        let mut info = Self {
            archive: start..start + len,
            rsdp: block.rsdp,
            command_line: block.command_line,
            ram: [const { 0..0 }; _],
            ram_count: 0,
        };
        let ram = (0..block.memory_map_len as usize)
            .map(|index| firmware_value::<[u64; 3]>(block.memory_map + 24 * index))
            .filter(|&[_, _, kind]| kind & 0xffff_ffff == MEMORY_TYPE_RAM);
        for (slot, [start, len, _]) in info.ram.iter_mut().zip(ram) {
            *slot = start as usize..(start + len) as usize;
            info.ram_count += 1;
        }
        info
    }

    pub fn ram(&self) -> &[Range<usize>] {
        &self.ram[..self.ram_count]
    }

    pub fn command_line(&self) -> Vec<u8> {
        let limit = if self.command_line == 0 {
            0
        } else {
            MAX_COMMAND_LINE
        };
        let bytes = (0..limit).map(|at| firmware_value::<u8>(self.command_line + at));
        bytes.take_while(|&byte| byte != 0).collect()
    }
}
