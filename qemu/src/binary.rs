//! What an ELF file says of itself. Call [`Binary::parse`].

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use elf::ElfBytes;
use elf::abi::*;
use elf::endian::LittleEndian;

/// The bytes up to and including the architecture.
pub const HEADER: usize = 20;
/// The section by which the runtime marks a native program.
const NATIVE_MARK: &str = ".note.nova";

#[derive(Default)]
pub struct Binary {
    /// Whether it is built on our runtime, and not for Linux.
    pub is_native: bool,
    pub loader: Option<PathBuf>,
    pub needed: Vec<OsString>,
    pub rpath: OsString,
    pub runpath: OsString,
}

pub fn is_elf(bytes: &[u8]) -> bool {
    bytes.starts_with(&ELFMAGIC)
}

/// Fails, naming the architecture, unless `bytes` start an ELF file for x86-64.
pub fn check_architecture(bytes: &[u8]) -> Result<()> {
    ensure!(is_elf(bytes), "not an ELF program");
    let &[.., low, high] = (bytes.first_chunk::<HEADER>()).context("the ELF file is cut short")?;
    let machine = match bytes[EI_DATA] {
        ELFDATA2MSB => u16::from_be_bytes([low, high]),
        _ => u16::from_le_bytes([low, high]),
    };
    let name = match machine {
        EM_X86_64 if bytes[EI_CLASS] == ELFCLASS64 => return Ok(()),
        EM_X86_64 => "x32".into(),
        EM_386 => "32-bit x86".into(),
        EM_ARM => "32-bit ARM".into(),
        EM_AARCH64 => "AArch64".into(),
        EM_RISCV => "RISC-V".into(),
        other => elf::to_str::e_machine_to_human_str(other)
            .map_or(format!("number {other}"), String::from),
    };
    bail!("it is built for another architecture: {name}, not x86-64")
}

impl Binary {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        check_architecture(bytes)?;
        let file = ElfBytes::<LittleEndian>::minimal_parse(bytes);
        let file = file.context("the ELF file is damaged")?;
        let is_linked = matches!(file.ehdr.e_type, ET_EXEC | ET_DYN);
        ensure!(is_linked, "it is an ELF file, but not a program");
        Self::read(&file, bytes).context("the ELF file is damaged")
    }

    /// Goes by the segments, as a loader does, since a binary need not have sections.
    fn read(file: &ElfBytes<LittleEndian>, bytes: &[u8]) -> Option<Self> {
        let segments = file.segments()?;
        let string = |offset: u64| {
            let text = bytes
                .get(offset as usize..)?
                .split(|&byte| byte == 0)
                .next();
            text.map(|text| OsStr::from_bytes(text).to_owned())
        };
        let mut binary = Self {
            is_native: matches!(file.section_header_by_name(NATIVE_MARK), Ok(Some(_))),
            ..Self::default()
        };
        if let Some(segment) = segments.iter().find(|it| it.p_type == PT_INTERP) {
            binary.loader = Some(string(segment.p_offset)?.into());
        }
        let Some(dynamic) = file.dynamic().ok()? else {
            return Some(binary);
        };
        let table = dynamic.iter().find(|entry| entry.d_tag == DT_STRTAB);
        let strings = table.and_then(|table| {
            let address = table.d_ptr();
            let mut loaded = segments.iter().filter(|it| it.p_type == PT_LOAD);
            loaded.find_map(|segment| {
                let inside = address.checked_sub(segment.p_vaddr)?;
                (inside < segment.p_filesz).then_some(segment.p_offset.checked_add(inside)?)
            })
        });
        for entry in dynamic.iter().take_while(|entry| entry.d_tag != DT_NULL) {
            let (tag, value) = (entry.d_tag, entry.d_val());
            let text = || string(strings?.checked_add(value)?);
            match tag {
                DT_NEEDED => binary.needed.push(text()?),
                DT_RPATH => binary.rpath = text()?,
                DT_RUNPATH => binary.runpath = text()?,
                _ => {}
            }
        }
        Some(binary)
    }
}
