//! An open file with a position, for `std::io`.

use std::io::{self, Read, Seek, SeekFrom, Write};

use rustix::io::Errno;

use super::Disk;
use crate::{Node, OpenFlags, Stat};

/// A file that is open on a [`Disk`]. It has no buffer: each write is atomic, and whole unless it
/// overwrites more than 1 MiB on a full device.
#[derive(Debug)]
pub struct File<'a> {
    disk: &'a Disk,
    node: Node,
    flags: OpenFlags,
    position: u64,
}

impl<'a> File<'a> {
    pub(super) fn new(disk: &'a Disk, node: Node, flags: OpenFlags) -> Self {
        Self {
            disk,
            node,
            flags,
            position: 0,
        }
    }

    /// The file, as [`Disk::file_system`] knows it.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The file's attributes.
    pub fn metadata(&self) -> io::Result<Stat> {
        Ok(self.disk.fs.stat(&self.node)?)
    }

    /// Cuts the file short, or adds a hole at its end. The position stays.
    pub fn set_len(&self, size: u64) -> io::Result<()> {
        self.check_open_to(OpenFlags::WRITE)?;
        Ok(self.disk.fs.truncate(&self.node, size, &self.disk.who)?)
    }

    /// Waits until the image's file has reached the host's disk.
    pub fn sync_all(&self) -> io::Result<()> {
        Ok(self.disk.fs.sync(&self.node)?)
    }

    fn check_open_to(&self, access: OpenFlags) -> io::Result<()> {
        match self.flags.contains(access) {
            true => Ok(()),
            false => Err(Errno::BADF.into()),
        }
    }
}

impl Read for File<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.check_open_to(OpenFlags::READ)?;
        let length = self.disk.fs.read(&self.node, self.position, into)?;
        self.position += length as u64;
        Ok(length)
    }
}

impl Write for File<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.check_open_to(OpenFlags::WRITE)?;
        let Disk { fs, who } = self.disk;
        let written = fs.write_some(&self.node, Some(self.position), bytes, who, drop)?;
        self.position = written.end;
        Ok((written.end - written.start) as usize)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.metadata()?.size.checked_add_signed(distance),
        };
        self.position = position.ok_or(Errno::INVAL)?;
        Ok(self.position)
    }
}
