//! Writing data. `rewrite` decides what happens to each page.

use core::ops::Range;

use super::rewrite::Plan;
use crate::limits::MAX_FILE_SIZE;
use crate::{Credentials, Error, FileSystem, Node, Result};

impl FileSystem {
    /// Writes all of `bytes` at byte `offset`, or none. A crash cannot tear the write either,
    /// except in relaxed mode and on pages that are mapped writable.
    ///
    /// On a full device, up to 1 MiB at a time can still be written to blocks that the file has,
    /// unless a snapshot holds them. For more, see [`write_some`](Self::write_some).
    ///
    /// Permissions were checked at [`open`](Self::open). `who` decides whether set-id bits go.
    pub fn write(&self, node: &Node, offset: u64, bytes: &[u8], who: &Credentials) -> Result<()> {
        if self.volume.options.relaxed && self.volume.overwrite_shared(node, offset, bytes, who)? {
            return Ok(());
        }
        self.write_at(node, Some(offset), bytes, who).map(drop)
    }

    /// Writes at the end of the file, wherever that is by then, and returns the new size.
    pub fn append(&self, node: &Node, bytes: &[u8], who: &Credentials) -> Result<u64> {
        self.write_at(node, None, bytes, who)
    }

    /// Writes as `write(2)` does, at `offset` or else at the end, and returns the bytes of the file
    /// that it wrote. On a full device, an overwrite that is too large to be atomic is cut short.
    ///
    /// `before_attempt` gets the length of each write that is tried. At most the last one commits.
    #[inline]
    pub fn write_some(
        &self,
        node: &Node,
        offset: Option<u64>,
        mut bytes: &[u8],
        who: &Credentials,
        mut before_attempt: impl FnMut(u64),
    ) -> Result<Range<u64>> {
        loop {
            let length = bytes.len() as u64;
            before_attempt(length);
            let end = match offset {
                Some(offset) => (self.write(node, offset, bytes, who)).map(|()| offset + length),
                None => self.append(node, bytes, who),
            };
            match end {
                Err(lack @ (Error::NoSpace | Error::NoMemory)) => {
                    let shorter = self.volume.shorter_write(node, offset, bytes.len())?;
                    bytes = &bytes[..shorter.ok_or(lack)?];
                }
                end => return end.map(|end| end - length..end),
            }
        }
    }

    fn write_at(
        &self,
        node: &Node,
        offset: Option<u64>,
        bytes: &[u8],
        who: &Credentials,
    ) -> Result<u64> {
        let volume = &*self.volume;
        node.check_regular()?;
        // A copy would fill borrowed log pages with entries that are there to stay.
        if volume.space.stays_short(&volume.store)
            && !bytes.is_empty()
            && let Some(size) = volume.write_in_place(node, offset, bytes, who, Error::NoSpace)?
        {
            return Ok(size);
        }
        let written = volume.with_space(|| {
            let (mut state, staged) = volume.lock_or_stage(node, offset, bytes)?;
            if !bytes.is_empty() {
                let offset = offset.unwrap_or(state.file.size);
                let size = state
                    .file
                    .size
                    .max(checked_end(offset, bytes.len() as u64)?);
                let plan = Plan::by(who, &state.file, size);
                volume.rewrite(node, &mut state, plan, |rewrite| match staged {
                    Some(staged) => rewrite.write_staged(offset, bytes, staged),
                    None => rewrite.write(offset, bytes),
                })?;
            }
            Ok(state.file.size)
        });
        match written {
            Err(lack @ (Error::NoSpace | Error::NoMemory)) => volume
                .write_in_place(node, offset, bytes, who, lack)?
                .ok_or(lack),
            written => written,
        }
    }
}

/// The end of a range of bytes that a file can hold.
pub(super) fn checked_end(offset: u64, length: u64) -> Result<u64> {
    offset
        .checked_add(length)
        .filter(|&end| end <= MAX_FILE_SIZE)
        .ok_or(Error::FileTooLarge)
}
