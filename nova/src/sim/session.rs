//! A mounted file system with the handles and mappings of a script. It turns each [`Op`] into
//! calls to the library.

use alloc::{collections::BTreeMap, string::String, sync::Arc};
use core::ops::ControlFlow;

use super::failure::{Checked, Context, ensure};
use super::script::{FileOp, Kind, Op};
use super::view::{Entry, View, find};
use super::{Client, Mode, SimMapper, SimMedia, SimPlatform};
use crate::limits::PAGE_SIZE;
use crate::{
    Changes, Credentials, Error, FileKind, FileSystem, NewFile, Node, OpenFlags, Result, SetTime,
    Timestamp, XattrMode,
};

const ROOT: &Credentials<'static> = &Credentials::ROOT;

pub(super) struct Session {
    handles: BTreeMap<String, Node>,
    mapped: BTreeMap<u64, Node>,
    /// The client that stores. It faults one page at a time, so that a model can follow it.
    writer: Client,
    reader: Client,
    media: Arc<SimMedia>,
    pub mapper: Arc<SimMapper>,
    pub fs: FileSystem,
}

impl Session {
    pub fn mount(media: &Arc<SimMedia>, platform: &Arc<SimPlatform>, mode: Mode) -> Result<Self> {
        let mapper = SimMapper::new(media.clone());
        let mut options = mode.mount_options();
        options.mapper = Some(mapper.clone());
        media.enforce_write_protection(mode.write_protect);
        let fs = FileSystem::mount(media.clone(), platform.clone(), &options)?;
        let (writer, reader) = (mapper.client(1), mapper.client(8));
        let (handles, mapped) = Default::default();
        Ok(Self {
            handles,
            mapped,
            writer,
            reader,
            media: media.clone(),
            mapper,
            fs,
        })
    }

    pub fn unmount(mut self) -> Result<()> {
        self.unmap()?;
        self.handles.clear();
        self.fs.unmount()
    }

    pub fn find(&self, file: &str) -> Result<Node> {
        match file.starts_with('#') {
            true => self.handles.get(file).cloned().ok_or(Error::Stale),
            false => find(&self.fs, self.fs.root(), file),
        }
    }

    /// How many bytes `op` writes, and whether it faults. A store stays within its page and file.
    pub fn preview(&self, op: Op<'_>) -> (usize, bool) {
        let Op::On { file, op } = op else {
            return (0, false);
        };
        match op {
            FileOp::Write { length, .. } | FileOp::Append { length } => (length, false),
            FileOp::SetXattr { length, .. } => (length, false),
            FileOp::Store { offset, length, .. } => {
                let Ok(node) = self.find(file) else {
                    return (0, false);
                };
                let size = self.fs.stat(&node).map_or(0, |stat| stat.size);
                let room = size
                    .saturating_sub(offset)
                    .min(PAGE_SIZE - offset % PAGE_SIZE);
                let grant = self.writer.grant(&node, offset / PAGE_SIZE);
                (
                    length.min(room as usize),
                    !grant.is_some_and(|grant| grant.writable),
                )
            }
            _ => (0, false),
        }
    }

    /// Runs any operation that leaves the file system mounted.
    pub fn run(&mut self, op: Op<'_>, bytes: &[u8]) -> Result<()> {
        let (fs, root) = (&self.fs, self.fs.root());
        match op {
            Op::Create { path, kind } => self.create(path, kind)?,
            Op::Link { file, path } => fs.link(&self.find(file)?, root, path.as_bytes(), ROOT)?,
            Op::Unlink { path } => fs.unlink(root, path.as_bytes(), ROOT)?,
            Op::RemoveDir { path } => fs.remove_dir(root, path.as_bytes(), ROOT)?,
            Op::Rename { from, to, mode } => {
                fs.rename(root, from.as_bytes(), root, to.as_bytes(), mode, ROOT)?;
            }
            Op::Open { handle, file } => _ = self.handles.insert(handle.into(), self.find(file)?),
            Op::OpenEmpty { path } => {
                self.open(
                    path,
                    OpenFlags::CREATE | OpenFlags::TRUNCATE | OpenFlags::NO_FOLLOW,
                )?;
            }
            Op::Temporary { handle, dir } => {
                self.handles
                    .insert(handle.into(), self.open(dir, OpenFlags::TEMPORARY)?);
            }
            Op::Close { handle } => _ = self.handles.remove(handle).ok_or(Error::Stale)?,
            Op::On { file, op } => self.run_on(&self.find(file)?, op, bytes)?,
            Op::Unmap => self.unmap()?,
            Op::Snapshot { name } => fs.create_snapshot(name.as_bytes(), ROOT)?,
            Op::Forget { name } => fs.delete_snapshot(name.as_bytes(), ROOT)?,
            Op::Rollback { name } => self.fs.rollback(name.as_bytes(), true, ROOT)?,
            Op::Reclaim => while fs.reclaim()? {},
            Op::Scrub => _ = fs.scrub(|_, _| {})?,
            Op::Lane(_) | Op::Remount | Op::Crash => unreachable!("the machine runs these"),
        }
        Ok(())
    }

    fn create(&self, path: &str, kind: Kind<'_>) -> Result<()> {
        let (what, mode) = match kind {
            Kind::File => (NewFile::File, 0o644),
            Kind::Directory => (NewFile::Directory, 0o755),
            Kind::Symlink(target) => (NewFile::Symlink(target.as_bytes()), 0o777),
            Kind::Device(number) => (NewFile::CharDevice(number), 0o644),
        };
        self.fs
            .create(self.fs.root(), path.as_bytes(), what, mode, ROOT)
            .map(drop)
    }

    fn open(&self, path: &str, flags: OpenFlags) -> Result<Node> {
        self.fs.open(
            self.fs.root(),
            path.as_bytes(),
            flags | OpenFlags::WRITE,
            0o644,
            ROOT,
        )
    }

    fn run_on(&mut self, node: &Node, op: FileOp<'_>, bytes: &[u8]) -> Result<()> {
        let fs = &self.fs;
        let change = |changes| fs.set_attributes(node, &changes, ROOT);
        match op {
            FileOp::Read if node.kind() == FileKind::Directory => {
                fs.read_dir(node, 0, |_| ControlFlow::Continue(()))
            }
            FileOp::Read => fs.read(node, 0, &mut [0; 100]).map(drop),
            FileOp::Write { offset, .. } => fs.write(node, offset, bytes, ROOT),
            FileOp::Append { .. } => fs.append(node, bytes, ROOT).map(drop),
            FileOp::Truncate { size } => fs.truncate(node, size, ROOT),
            FileOp::Fallocate {
                mode,
                offset,
                length,
            } => fs.fallocate(node, mode, offset, length, ROOT),
            FileOp::Chmod { mode } => change(Changes {
                mode: Some(mode),
                ..Changes::default()
            }),
            FileOp::Chown { uid, gid } => change(Changes {
                uid: Some(uid),
                gid: Some(gid),
                ..Changes::default()
            }),
            FileOp::Touch { seconds } => {
                let time = Some(SetTime::To(Timestamp {
                    seconds,
                    nanoseconds: 123_456_789,
                }));
                change(Changes {
                    accessed: time,
                    modified: time,
                    ..Changes::default()
                })
            }
            FileOp::SetXattr { name, .. } => {
                fs.set_xattr(node, name.as_bytes(), bytes, XattrMode::Any, ROOT)
            }
            FileOp::RemoveXattr { name } => fs.remove_xattr(node, name.as_bytes(), ROOT),
            FileOp::Load { .. } | FileOp::Store { .. } | FileOp::Msync => {
                self.run_mapped(node, op, bytes)
            }
            FileOp::Damage {
                offset,
                poison: true,
            } => self.locate(node, offset).map(|at| self.media.poison(at)),
            FileOp::Damage { offset, .. } => self
                .locate(node, offset)
                .map(|at| self.media.scribble(at, &[0])),
            FileOp::MachineCheck { offset } => {
                let offset = self.locate(node, offset)?;
                fs.media_error(offset)?
                    .then_some(())
                    .ok_or(Error::DataLost { offset })
            }
        }
    }

    fn locate(&self, node: &Node, offset: u64) -> Result<u64> {
        let frame = self.fs.locate(node, offset / PAGE_SIZE)?;
        Ok(frame.ok_or(Error::Invalid("a hole cannot be damaged"))? + offset % PAGE_SIZE)
    }

    fn run_mapped(&mut self, node: &Node, op: FileOp<'_>, bytes: &[u8]) -> Result<()> {
        let fs = &self.fs;
        // A system refuses these before the file system hears of them.
        match node.kind() {
            FileKind::File => {}
            FileKind::Directory => return Err(Error::IsADirectory),
            _ => return Err(Error::Invalid("not a regular file")),
        }
        match op {
            FileOp::Load { offset } | FileOp::Store { offset, .. }
                if offset >= fs.stat(node)?.size =>
            {
                return Err(Error::PastEnd);
            }
            FileOp::Load { offset } => self.reader.load(fs, node, offset, &mut [0])?,
            FileOp::Store {
                offset, persist, ..
            } => {
                self.writer.store(fs, node, offset, bytes)?;
                if persist {
                    self.writer.persist(fs, node, offset, bytes.len())?;
                }
            }
            _ => return fs.sync_mapped(node, 0..crate::limits::MAX_FILE_SIZE / PAGE_SIZE),
        }
        self.mapped.insert(node.ino(), node.clone());
        Ok(())
    }

    fn unmap(&mut self) -> Result<()> {
        for node in core::mem::take(&mut self.mapped).into_values() {
            self.reader.unmap(&self.fs, &node)?;
            self.writer.unmap(&self.fs, &node)?;
        }
        Ok(())
    }

    pub fn held_view(&self) -> Checked<View> {
        let entry = |(handle, node): (&String, &Node)| {
            Entry::of(&self.fs, node, handle, None).context(format_args!("reading {handle}"))
        };
        View {
            entries: self.handles.iter().map(entry).collect::<Checked<_>>()?,
        }
        .whole()
    }

    /// Checks that clients reach only the frames that their files have now.
    pub fn check_grants(&self) -> Checked {
        for node in self.mapped.values() {
            let pages = self.fs.stat(node)?.size.div_ceil(PAGE_SIZE);
            for (page, grant) in self.mapper.grants(node) {
                let frame = self.fs.locate(node, page)?;
                ensure!(
                    page < pages,
                    "page {page} is mapped past the end of its file"
                );
                // A page that was allocated but never written may be mapped like a hole.
                let is_hole = self.fs.seek_data(node, page * PAGE_SIZE) != Ok(page * PAGE_SIZE);
                ensure!(
                    grant.frame == frame.filter(|_| !is_hole),
                    "page {page} is at {frame:x?}, but mapped as {grant:x?}"
                );
            }
        }
        Ok(())
    }
}
