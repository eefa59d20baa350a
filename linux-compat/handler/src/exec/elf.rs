//! Checking an ELF executable with [`Elf::read`], then mapping it with [`Elf::load`].

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::elf_uapi::*;
use linux_raw_sys::general::{
    MAP_FIXED_NOREPLACE, PATH_MAX, PROT_EXEC, PROT_NONE, PROT_READ, PROT_WRITE,
};
use runtime::abi::PAGE_SIZE;
use runtime::abi::memory::USER_END;

use super::{Failure, Outcome, read_part};
use crate::cpu::user::{Buffer, Data, User, data};
use crate::errno::*;
use crate::files::Description;
use crate::memory::{self, Request, SPACE};

/// Where a position-independent program goes.
pub const PROGRAM_BASE: usize = 0x1000_0000_0000;
const MAX_HEADERS: u16 = 1024;

/// The note by which the runtime marks a native program: three words of header, then the owner.
const NATIVE_NOTE: &[u8] = b"\x05\0\0\0\0\0\0\0\0\0\0\0NOVA\0";

data!(elf64_hdr, elf64_phdr);

pub struct Elf {
    file: Arc<Description>,
    header: elf64_hdr,
    segments: Vec<elf64_phdr>,
    /// The pages that it takes, at the addresses that it was linked for.
    span: Range<usize>,
}

/// An executable in memory.
pub struct Loaded {
    /// How far it is from where it was linked.
    pub shift: usize,
    pub entry: usize,
    pub headers: usize,
    pub header_count: usize,
}

fn read_records<T: Data>(file: &Description, offset: u64, count: usize) -> Outcome<Vec<T>> {
    let mut bytes = read_part(file, offset, count * size_of::<T>())?;
    check(
        bytes.len() == count * size_of::<T>(),
        "it is too short to be an ELF program, and has no #! line",
    )?;
    Ok(Buffer::lend(&mut bytes, |bytes| {
        User::at(bytes.start.address()).read_all(count)
    })?)
}

fn check(condition: bool, reason: &str) -> Outcome<()> {
    if condition {
        Ok(())
    } else {
        Err(Failure::because(ENOEXEC, reason))
    }
}

fn is_sound(segment: &elf64_phdr) -> bool {
    segment.p_filesz <= segment.p_memsz
        && segment.p_vaddr.saturating_add(segment.p_memsz) < USER_END as u64
        && segment.p_offset <= i64::MAX as u64
        && segment
            .p_vaddr
            .wrapping_sub(segment.p_offset)
            .is_multiple_of(PAGE_SIZE as u64)
}

fn pages_of(segment: &elf64_phdr) -> Range<usize> {
    let start = segment.p_vaddr as usize;
    start - start % PAGE_SIZE..(start + segment.p_memsz as usize).next_multiple_of(PAGE_SIZE)
}

impl Elf {
    pub fn read(file: Arc<Description>) -> Outcome<Self> {
        let header: elf64_hdr = read_records(&file, 0, 1)?[0];
        check(
            header.e_ident.starts_with(b"\x7fELF"),
            "it is not an ELF program, and has no #! line",
        )?;
        let is_64_bit = u32::from(header.e_ident[EI_CLASS as usize]) == ELFCLASS64;
        check(
            is_64_bit && u32::from(header.e_machine) == EM_X86_64,
            "it is for another architecture than x86-64",
        )?;
        check(
            matches!(header.e_type.into(), ET_EXEC | ET_DYN),
            "it is an ELF file, but no program",
        )?;
        let damaged = "its ELF program headers are damaged";
        check(
            usize::from(header.e_phentsize) == size_of::<elf64_phdr>()
                && header.e_phnum <= MAX_HEADERS,
            damaged,
        )?;
        let segments: Vec<elf64_phdr> = read_records(&file, header.e_phoff, header.e_phnum.into())?;
        let loads = || segments.iter().filter(|segment| segment.p_type == PT_LOAD);
        check(loads().all(is_sound), damaged)?;
        let span = loads()
            .map(pages_of)
            .reduce(|all, one| all.start.min(one.start)..all.end.max(one.end));
        let span = span.unwrap_or_default();
        check(!span.is_empty(), damaged)?;
        Ok(Self {
            file,
            header,
            segments,
            span,
        })
    }

    /// Whether it makes the kernel's own calls, which the handler would take for Linux's.
    pub fn is_native(&self) -> bool {
        let is_marked = |notes: &elf64_phdr| {
            let len = PAGE_SIZE.min(notes.p_filesz as usize);
            read_part(&self.file, notes.p_offset, len).is_ok_and(|notes| {
                notes
                    .windows(NATIVE_NOTE.len())
                    .any(|note| note == NATIVE_NOTE)
            })
        };
        let mut notes = self
            .segments
            .iter()
            .filter(|segment| segment.p_type == PT_NOTE);
        u32::from(self.header.e_type) == ET_EXEC && notes.any(is_marked)
    }

    /// The dynamic loader that it asks for.
    pub fn loader_path(&self) -> Result<Option<Vec<u8>>> {
        let read = |segment: &elf64_phdr| {
            require(segment.p_filesz <= PATH_MAX.into(), ENOEXEC)?;
            let mut path = read_part(&self.file, segment.p_offset, segment.p_filesz as usize)?;
            require(path.pop() == Some(0), ENOEXEC).map(|()| path)
        };
        self.segments
            .iter()
            .find(|segment| segment.p_type == PT_INTERP)
            .map(read)
            .transpose()
    }

    /// If it is position-independent, it goes near `wish`.
    pub fn load(self, wish: usize) -> Result<Loaded> {
        let (address, flags) = if u32::from(self.header.e_type) == ET_EXEC {
            (self.span.start, MAP_FIXED_NOREPLACE)
        } else {
            (wish, 0)
        };
        let reservation = Request {
            address,
            len: self.span.len(),
            protection: PROT_NONE,
            flags,
        };
        let shift = SPACE
            .lock()
            .map_zeros(reservation)?
            .wrapping_sub(self.span.start);
        let mut headers = 0;
        for segment in self
            .segments
            .iter()
            .filter(|segment| segment.p_type == PT_LOAD && segment.p_memsz > 0)
        {
            let start = shift.wrapping_add(segment.p_vaddr as usize);
            self.map_segment(segment, start)?;
            if let Some(inside) = self
                .header
                .e_phoff
                .checked_sub(segment.p_offset)
                .filter(|&inside| inside < segment.p_filesz)
            {
                headers = start + inside as usize;
            }
        }
        Ok(Loaded {
            shift,
            entry: shift.wrapping_add(self.header.e_entry as usize),
            headers,
            header_count: self.segments.len(),
        })
    }

    fn map_segment(&self, segment: &elf64_phdr, start: usize) -> Result {
        let rights = [(PF_R, PROT_READ), (PF_W, PROT_WRITE), (PF_X, PROT_EXEC)];
        let protection = rights
            .iter()
            .filter(|(flag, _)| segment.p_flags & flag != 0)
            .map(|(_, right)| right)
            .sum();
        let (first, stored_end) = (start - start % PAGE_SIZE, start + segment.p_filesz as usize);
        let end = (start + segment.p_memsz as usize).next_multiple_of(PAGE_SIZE);
        let zeros = if segment.p_filesz == 0 {
            first
        } else {
            stored_end.next_multiple_of(PAGE_SIZE)
        };
        let mut space = SPACE.lock();
        if first < zeros {
            let offset = segment.p_offset - (start - first) as u64;
            memory::map_file(
                &mut space,
                Request::over(first..zeros, protection),
                &self.file,
                offset,
            )?;
            if segment.p_filesz < segment.p_memsz && protection & PROT_WRITE != 0 {
                User::at(stored_end).write_all(&[0u8; PAGE_SIZE][..zeros - stored_end])?;
            }
        }
        if zeros < end {
            space.map_zeros(Request::over(zeros..end, protection))?;
        }
        Ok(())
    }
}
