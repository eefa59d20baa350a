//! Writing data. `rewrite` decides what happens to each page.

use super::rewrite::Plan;
use crate::limits::MAX_FILE_SIZE;
use crate::{Credentials, Error, FileSystem, Node, Result};

impl FileSystem {
    /// Writes all of `bytes` at byte `offset`, or none. A crash cannot tear the write either,
    /// except in relaxed mode and on pages that are mapped writable.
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

    fn write_at(
        &self,
        node: &Node,
        offset: Option<u64>,
        bytes: &[u8],
        who: &Credentials,
    ) -> Result<u64> {
        let volume = &*self.volume;
        node.check_regular()?;
        volume.with_space(|| {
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
        })
    }
}

/// The end of a range of bytes that a file can hold.
pub(super) fn checked_end(offset: u64, length: u64) -> Result<u64> {
    offset
        .checked_add(length)
        .filter(|&end| end <= MAX_FILE_SIZE)
        .ok_or(Error::FileTooLarge)
}
