//! Reading data and symlinks, finding holes, and keeping the access time.

use alloc::vec::Vec;

use crate::format::PAGE;
use crate::format::entry::{Body, Contents, SYMLINK_TARGET, Stamps};
use crate::inode::extents::Extent;
use crate::inode::state::{File, State};
use crate::inode::values::Value;
use crate::limits::PAGE_SIZE;
use crate::space::Priority;
use crate::sync::ReadGuard;
use crate::{Error, FileKind, FileSystem, Node, Result, Timestamp};

const SECONDS_PER_DAY: i64 = 24 * 60 * 60;

impl Node {
    #[inline]
    pub(crate) fn check_regular(&self) -> Result<()> {
        match self.kind() {
            FileKind::File => Ok(()),
            FileKind::Directory => Err(Error::IsADirectory),
            _ => Err(Error::Invalid("not a regular file")),
        }
    }
}

impl FileSystem {
    /// Reads from byte `offset`, and returns how many bytes it read. That is fewer than asked for
    /// only at the end of the file, or before a page that is damaged beyond repair.
    pub fn read(&self, node: &Node, offset: u64, into: &mut [u8]) -> Result<usize> {
        let state = self.volume.read(node)?;
        let length = self.read_locked(node, &state.file, offset, into)?;
        if !into.is_empty() {
            self.note_access(node, state);
        }
        Ok(length)
    }

    /// [`read`](Self::read), leaving the access time alone.
    pub fn read_noatime(&self, node: &Node, offset: u64, into: &mut [u8]) -> Result<usize> {
        self.read_locked(node, &self.volume.read(node)?.file, offset, into)
    }

    fn read_locked(&self, node: &Node, file: &File, offset: u64, into: &mut [u8]) -> Result<usize> {
        node.check_regular()?;
        let _pin = self.volume.pin_view(node)?;
        let length = file.size.saturating_sub(offset).min(into.len() as u64) as usize;
        let (mut done, mut extent) = (0, None::<Extent>);
        while done < length {
            let position = offset + done as u64;
            let (page, at) = (position / PAGE_SIZE, (position % PAGE_SIZE) as usize);
            let part = &mut into[done..length.min(done + PAGE - at)];
            extent = extent
                .filter(|extent| page < extent.pages().end)
                .or_else(|| file.extents.get(page));
            match extent.map(|extent| {
                self.volume
                    .store
                    .read_data(extent.blocks_at(page), at, part)
            }) {
                None => part.fill(0),
                Some(Ok(())) => {}
                Some(Err(error)) if done == 0 => return Err(error),
                Some(Err(_)) => break,
            }
            done += part.len();
        }
        Ok(done)
    }

    /// A symlink's target.
    pub fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        if node.kind() != FileKind::Symlink {
            return Err(Error::Invalid("not a symbolic link"));
        }
        let state = self.volume.read(node)?;
        let target = state.file.value(SYMLINK_TARGET).and_then(Value::loaded);
        target.map(Vec::from).ok_or_else(|| {
            self.volume
                .store
                .metadata_lost(crate::Structure::Inode, state.log.inode.primary)
        })
    }

    /// The first byte from `offset` on that is not in a hole. Allocated pages that were never
    /// written count as holes.
    pub fn seek_data(&self, node: &Node, offset: u64) -> Result<u64> {
        self.seek(node, offset, true)?.map_err(|_| Error::PastEnd)
    }

    /// The first byte from `offset` on that is in a hole, or else the size.
    pub fn seek_hole(&self, node: &Node, offset: u64) -> Result<u64> {
        Ok(self.seek(node, offset, false)?.unwrap_or_else(|size| size))
    }

    /// The first byte of data, or of a hole. If there is none, the file's size as the error.
    fn seek(&self, node: &Node, offset: u64, data: bool) -> Result<Result<u64, u64>> {
        node.check_regular()?;
        let file = &self.volume.read(node)?.file;
        if offset >= file.size {
            return Err(Error::PastEnd);
        }
        let end = file.size.div_ceil(PAGE_SIZE);
        let is_dense =
            file.extents.pages() == end && file.extents.within(end..u64::MAX).next().is_none();
        if !data && is_dense && !file.may_have_unwritten {
            return Ok(Err(file.size));
        }
        let mut runs = file.extents.runs(offset / PAGE_SIZE..end);
        let found = runs.find(|(_, extent)| {
            data == extent.is_some_and(|extent| extent.blocks.contents != Contents::Unwritten)
        });
        Ok(found
            .map(|(pages, _)| offset.max(pages.start * PAGE_SIZE))
            .ok_or(file.size))
    }

    /// Updates the access time if `relatime` asks for it.
    #[inline]
    pub(super) fn note_access(&self, node: &Node, state: ReadGuard<State>) {
        if !self.volume.options.noatime
            && self.volume.check_writable(node).is_ok()
            && access_time_is_stale(&state.file, self.volume.platform().now())
        {
            drop(state);
            // The read has happened. On a full device it simply goes unrecorded.
            let _ = self.stamp_access(node);
        }
    }

    #[cold]
    fn stamp_access(&self, node: &Node) -> Result<()> {
        let mut state = self.volume.write(node)?;
        let mut transaction = self.volume.begin(Priority::Normal);
        transaction.witnessed = false;
        transaction.commit_to(
            node,
            &mut state,
            &[transaction.entry(Stamps::ACCESSED, Body::Stamp)],
        )
    }
}

/// The access time moves if it is no later than the last change, or is a day old.
fn access_time_is_stale(file: &File, now: Timestamp) -> bool {
    let is_old = now.seconds.saturating_sub(file.accessed.seconds) >= SECONDS_PER_DAY;
    (file.accessed <= file.modified.max(file.changed) || is_old) && file.accessed != now
}
