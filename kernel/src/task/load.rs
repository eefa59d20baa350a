//! Loads a static ELF executable into a new address space.

#![forbid(unsafe_code)]

use abi::capability::Rights;
use abi::error::{E2BIG, EEXIST, ENOEXEC};
use abi::memory::{USER_END, USER_START};
use abi::process::{MAX_START_BLOCK, STACK_SIZE};
use abi::{Error, HUGE_PAGE_SIZE, PAGE_SIZE, Plain, Result};
use alloc::sync::Arc;
use core::ops::Range;

use super::{scheduler, thread};
use crate::arch::context::Entry;
use crate::ensure;
use crate::memory::frame::Frame;
use crate::memory::region::Region;
use crate::memory::space::{AddressSpace, Placement};
use crate::memory::user::UserSlice;
use crate::memory::{page_start, pieces};

/// ELF, 64-bit, little-endian, version 1.
const IDENTITY: [u8; 7] = *b"\x7fELF\x02\x01\x01";
const EXECUTABLE: u16 = 2;
const X86_64: u16 = 62;
const LOADABLE: u32 = 1;
const INTERPRETER: u32 = 3;
const MAX_SEGMENTS: u16 = 64;

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    identity: [u8; 16],
    kind: u16,
    machine: u16,
    _version: u32,
    entry: usize,
    segments: usize,
    _sections_and_flags: [u16; 7],
    segment_size: u16,
    segment_count: u16,
    _more_of_sections: [u16; 3],
}
abi::plain!(Header, 64);

#[derive(Clone, Copy)]
#[repr(C)]
struct Segment {
    kind: u32,
    flags: u32,
    offset: usize,
    address: usize,
    _physical_address: usize,
    file_len: usize,
    len: usize,
    _alignment: usize,
}
abi::plain!(Segment, 56);

/// Bytes of the kernel's or of the current program's.
pub trait Source: Copy {
    fn size(self) -> usize;
    /// The range lies within it.
    fn copy(self, offset: usize, buffer: &mut [u8]) -> Result<()>;

    fn value<T: Plain>(self, offset: usize) -> Result<T> {
        ensure(
            offset.saturating_add(size_of::<T>()) <= self.size(),
            ENOEXEC,
        )?;
        let mut value = T::zeroed();
        self.copy(offset, value.as_bytes_mut()).map(|()| value)
    }
}

impl Source for &[u8] {
    fn size(self) -> usize {
        self.len()
    }

    fn copy(self, offset: usize, buffer: &mut [u8]) -> Result<()> {
        buffer.copy_from_slice(&self[offset..][..buffer.len()]);
        Ok(())
    }
}

impl Source for UserSlice {
    fn size(self) -> usize {
        self.len()
    }

    fn copy(self, offset: usize, buffer: &mut [u8]) -> Result<()> {
        self.part(offset, buffer.len()).read(buffer)
    }
}

pub struct Program {
    pub space: Arc<AddressSpace>,
    pub entry: Entry,
}

impl Program {
    pub fn load<S: Source>(image: S, start_block: S) -> Result<Self> {
        ensure(start_block.size() <= MAX_START_BLOCK, E2BIG)?;
        let header: Header = image.value(0)?;
        ensure(header.is_valid(), ENOEXEC)?;
        let space = AddressSpace::new()?;
        for index in 0..usize::from(header.segment_count) {
            let segment: Segment =
                image.value(header.segments.saturating_add(index * size_of::<Segment>()))?;
            ensure(segment.kind != INTERPRETER, ENOEXEC)?;
            if segment.kind == LOADABLE && segment.len > 0 {
                ensure(segment.fits(image.size()), ENOEXEC)?;
                let (start, rights) = (segment.address, segment.rights());
                reserve(&space, start..start + segment.len, rights)?;
                fill(
                    &space,
                    start..start + segment.file_len,
                    rights,
                    image,
                    segment.offset,
                )?;
            }
        }
        let block = (USER_END - start_block.size()) & !15;
        let rights = Rights::READ | Rights::WRITE;
        reserve(&space, block - STACK_SIZE..USER_END, rights)?;
        fill(
            &space,
            block..block + start_block.size(),
            rights,
            start_block,
            0,
        )?;
        let entry = Entry {
            instruction: header.entry,
            stack: block,
            arguments: [block, start_block.size()],
        };
        Ok(Self { space, entry })
    }
}

impl Header {
    fn is_valid(&self) -> bool {
        self.identity.starts_with(&IDENTITY)
            && (self.kind, self.machine) == (EXECUTABLE, X86_64)
            && usize::from(self.segment_size) == size_of::<Segment>()
            && self.segment_count <= MAX_SEGMENTS
            && self.entry < USER_END
    }
}

impl Segment {
    fn fits(&self, image_len: usize) -> bool {
        self.file_len <= self.len
            && self.offset.saturating_add(self.file_len) <= image_len
            && self.address >= USER_START
            && self.address.saturating_add(self.len) <= USER_END
    }

    fn rights(&self) -> Rights {
        let bits = [(4, Rights::READ), (2, Rights::WRITE), (1, Rights::EXECUTE)];
        bits.into_iter()
            .filter(|(bit, _)| self.flags & bit != 0)
            .map(|(_, right)| right)
            .collect()
    }
}

/// Maps zeros over the pages that `range` touches, which no other segment may share.
fn reserve(space: &AddressSpace, range: Range<usize>, rights: Rights) -> Result<()> {
    let start = page_start(range.start);
    let region = Region::anonymous(range.end.next_multiple_of(PAGE_SIZE) - start, rights);
    match space.map(region, Placement::Exactly(start)) {
        Err(error) if error.errno == EEXIST => Err(Error::new(ENOEXEC)),
        mapped => mapped.map(drop),
    }
}

fn fill(
    space: &AddressSpace,
    range: Range<usize>,
    rights: Rights,
    source: impl Source,
    offset: usize,
) -> Result<()> {
    let mut buffer = [0; PAGE_SIZE];
    for piece in pieces(range.clone()) {
        thread::current()
            .process
            .budget
            .ensure_within(space.resident())?;
        let (frame, bytes) = (Frame::new()?, &mut buffer[..piece.len()]);
        source.copy(offset + (piece.start - range.start), bytes)?;
        frame.write(piece.start % PAGE_SIZE, bytes);
        space.with_table(|table| table.insert(page_start(piece.start), frame, rights, 0))?;
        if piece.start.is_multiple_of(HUGE_PAGE_SIZE) {
            scheduler::breathe();
        }
    }
    Ok(())
}
