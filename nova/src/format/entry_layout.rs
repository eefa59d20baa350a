//! The bytes of a log entry: a header, the fields of its kind, perhaps a name or a value, and
//! zeros up to a whole line. Decoding checks every field, so callers can trust what they get.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::entry::{
    Blocks, Body, Child, Contents, Entry, FIRST_COOKIE, MAX_ENTRY_SIZE, MAX_PIECE, Stamps,
};
use super::geometry::Geometry;
use super::inode::PERMISSION_BITS;
use super::saved::RECORD_SIZE;
use super::{FIRST_EPOCH, LAST_EPOCH, Pair, ROOT_INO, RawTime, SNAPSHOTS_INO, is_valid_name};
use crate::FileKind;
use crate::checksum::crc32c_at;
use crate::limits::{MAX_ATTRIBUTE_SIZE, MAX_FILE_SIZE, MAX_LINKS, MAX_NAME, PAGE_SIZE};
use crate::media::LINE;

/// Declares structures with no padding, and checks the size of each.
macro_rules! on_media {
    ($($name:ident = $size:literal { $($field:ident: $type:ty),* })*) => {$(
        #[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(C)]
        struct $name { $($field: $type),* }
        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

on_media! {
    Header = 24 { crc: U32, kind: u8, stamps: u8, length: U16, epoch: U32, time: RawTime }
    RawExtent = 33 { page: U64, count: U64, block: U64, size: U64, contents: u8 }
    RawName = 17 { ino: U64, cookie: U64, kind: u8 }
    RawOwner = 12 { mode: U32, uid: U32, gid: U32 }
    RawLinks = 12 { parent: U64, links: U32 }
    RawValue = 5 { offset: U32, name_length: u8 }
    RawTable = 24 { primary: U64, replica: U64, pages: U32, lane: U32 }
    RawTableAt = 28 { run: RawTable, page: U32 }
    RawDropTable = 12 { pages: U32, lane: U32, page: U32 }
    RawBadBlock = 9 { block: U64, lost: u8 }
    RawDropSnapshots = 9 { first: U32, end: U32, rollback: u8 }
}

const HEADER: usize = size_of::<Header>();

mod kind {
    pub const STAMP: u8 = 1;
    pub const EXTENT: u8 = 2;
    pub const NAME: u8 = 3;
    pub const OWNER: u8 = 4;
    pub const LINKS: u8 = 5;
    pub const VALUE: u8 = 6;
    pub const DROP_VALUE: u8 = 7;
    pub const TABLE: u8 = 8;
    pub const BAD_BLOCK: u8 = 9;
    pub const SNAPSHOT: u8 = 10;
    pub const DROP_SNAPSHOTS: u8 = 11;
    pub const SAVED: u8 = 12;
    pub const END: u8 = 13;
    pub const TABLE_AT: u8 = 14;
    pub const DROP_TABLE: u8 = 15;
}

impl<'a> Entry<'a> {
    /// The room that the entry takes in a log, in bytes.
    pub fn size(&self) -> usize {
        let body = match self.body {
            Body::Name { name, .. } => size_of::<RawName>() + name.len(),
            Body::Value { name, bytes, .. } => size_of::<RawValue>() + name.len() + bytes.len(),
            Body::Snapshot { name, .. } => size_of::<U32>() + name.len(),
            Body::DropValue { name: bytes } | Body::Saved(bytes) => bytes.len(),
            _ => return LINE as usize,
        };
        (HEADER + body).next_multiple_of(LINE as usize)
    }

    /// Fills `out`, which is [`size`](Self::size) zeros, for the place whose primary is `offset`.
    pub fn encode(&self, out: &mut [u8], offset: u64, checksummed: bool) {
        let mut length = HEADER;
        let kind = self.body.encode(|bytes| {
            out[length..length + bytes.len()].copy_from_slice(bytes);
            length += bytes.len();
        });
        let header = Header {
            crc: 0.into(),
            kind,
            stamps: self.stamps.bits(),
            length: (length as u16).into(),
            epoch: self.epoch.into(),
            time: RawTime::new(self.time),
        };
        out[..HEADER].copy_from_slice(header.as_bytes());
        if checksummed {
            let crc = crc32c_at(offset, &out[4..]);
            out[..4].copy_from_slice(&crc.to_le_bytes());
        }
    }

    /// The entry at the start of `bytes`, if it is whole and valid.
    #[inline(always)]
    pub fn decode(bytes: &'a [u8], offset: u64, geometry: &Geometry) -> Option<Self> {
        let (header, _) = Header::ref_from_prefix(bytes).ok()?;
        let length = usize::from(header.length.get());
        let bytes = bytes.get(..length.next_multiple_of(LINE as usize))?;
        let body = bytes.get(HEADER..length)?;
        if geometry.replicated() && header.crc != crc32c_at(offset, &bytes[4..]) {
            return None;
        }
        let entry = Self {
            epoch: header.epoch.get(),
            time: header.time.get()?,
            stamps: Stamps::from_bits(header.stamps)?,
            body: Body::decode(header.kind, body, geometry)?,
        };
        let valid = (FIRST_EPOCH..=LAST_EPOCH).contains(&entry.epoch)
            && bytes.len() <= MAX_ENTRY_SIZE
            && entry.is_in_range();
        valid.then_some(entry)
    }

    #[inline(always)]
    fn is_in_range(&self) -> bool {
        match self.body {
            Body::Extent {
                ref pages, size, ..
            } => pages.end <= MAX_FILE_SIZE / PAGE_SIZE && size <= MAX_FILE_SIZE,
            Body::Name { name, child } => {
                is_valid_name(name)
                    && child.is_none_or(|child| {
                        (ROOT_INO + 1..SNAPSHOTS_INO).contains(&child.ino)
                            && (FIRST_COOKIE..1 << 62).contains(&child.cookie)
                    })
            }
            Body::Owner { mode, .. } => mode <= PERMISSION_BITS,
            Body::Links { links, parent } => links <= MAX_LINKS && parent < SNAPSHOTS_INO,
            Body::Value { offset, bytes, .. } => {
                bytes.len() <= MAX_PIECE && offset as usize + bytes.len() <= MAX_ATTRIBUTE_SIZE
            }
            Body::DropValue { name } => (1..=MAX_NAME).contains(&name.len()),
            Body::Snapshot { id, name } => {
                id >= FIRST_EPOCH && id == self.epoch - 1 && is_valid_name(name)
            }
            Body::DropSnapshots { ref ids, .. } => {
                ids.start >= FIRST_EPOCH && !ids.is_empty() && ids.end <= self.epoch
            }
            Body::Saved(records) => records.len().is_multiple_of(RECORD_SIZE),
            Body::Table { .. } | Body::TableAt { .. } | Body::DropTable { .. } => true,
            Body::Stamp | Body::BadBlock { .. } | Body::End => true,
        }
    }
}

impl<'a> Body<'a> {
    /// Passes the body's bytes to `put`, in order, and returns its kind.
    #[inline]
    fn encode(&self, mut put: impl FnMut(&[u8])) -> u8 {
        match *self {
            Self::Stamp => kind::STAMP,
            Self::Extent {
                ref pages,
                blocks,
                size,
            } => {
                let raw = RawExtent {
                    page: pages.start.into(),
                    count: (pages.end - pages.start).into(),
                    block: blocks.map_or(0, |blocks| blocks.first).into(),
                    size: size.into(),
                    contents: blocks.map_or(0, |blocks| blocks.contents as u8),
                };
                put(raw.as_bytes());
                kind::EXTENT
            }
            Self::Name { name, child } => {
                let (ino, cookie, kind) =
                    child.map_or((0, 0, 0), |c| (c.ino, c.cookie, c.kind as u8));
                put(RawName {
                    ino: ino.into(),
                    cookie: cookie.into(),
                    kind,
                }
                .as_bytes());
                put(name);
                kind::NAME
            }
            Self::Owner { mode, uid, gid } => {
                put(RawOwner {
                    mode: mode.into(),
                    uid: uid.into(),
                    gid: gid.into(),
                }
                .as_bytes());
                kind::OWNER
            }
            Self::Links { links, parent } => {
                put(RawLinks {
                    parent: parent.into(),
                    links: links.into(),
                }
                .as_bytes());
                kind::LINKS
            }
            Self::Value {
                name,
                offset,
                bytes,
            } => {
                put(RawValue {
                    offset: offset.into(),
                    name_length: name.len() as u8,
                }
                .as_bytes());
                put(name);
                put(bytes);
                kind::VALUE
            }
            Self::DropValue { name } => {
                put(name);
                kind::DROP_VALUE
            }
            Self::Table { lane, start, pages } => {
                put(RawTable::new(lane, start, pages).as_bytes());
                kind::TABLE
            }
            Self::TableAt {
                lane,
                page,
                pages,
                start,
            } => {
                let (run, page) = (RawTable::new(lane, start, pages), page.into());
                put(RawTableAt { run, page }.as_bytes());
                kind::TABLE_AT
            }
            Self::DropTable { lane, page, pages } => {
                let (pages, lane, page) = (pages.into(), lane.into(), page.into());
                put(RawDropTable { pages, lane, page }.as_bytes());
                kind::DROP_TABLE
            }
            Self::BadBlock { block, lost } => {
                put(RawBadBlock {
                    block: block.into(),
                    lost: lost.into(),
                }
                .as_bytes());
                kind::BAD_BLOCK
            }
            Self::Snapshot { id, name } => {
                put(&id.to_le_bytes());
                put(name);
                kind::SNAPSHOT
            }
            Self::DropSnapshots { ref ids, rollback } => {
                let (first, end) = (ids.start.into(), ids.end.into());
                put(RawDropSnapshots {
                    first,
                    end,
                    rollback: rollback.into(),
                }
                .as_bytes());
                kind::DROP_SNAPSHOTS
            }
            Self::Saved(records) => {
                put(records);
                kind::SAVED
            }
            Self::End => kind::END,
        }
    }

    #[inline(always)]
    fn decode(kind: u8, bytes: &'a [u8], geometry: &Geometry) -> Option<Self> {
        Some(match kind {
            kind::STAMP if bytes.is_empty() => Self::Stamp,
            kind::EXTENT => RawExtent::ref_from_bytes(bytes).ok()?.decode(geometry)?,
            kind::NAME => {
                let (raw, name) = RawName::ref_from_prefix(bytes).ok()?;
                let child = match raw.ino.get() {
                    0 => None,
                    ino => {
                        let kind = FileKind::from_mode(u32::from(raw.kind) << 12)?;
                        Some(Child {
                            ino,
                            kind,
                            cookie: raw.cookie.get(),
                        })
                    }
                };
                Self::Name { name, child }
            }
            kind::OWNER => {
                let raw = RawOwner::ref_from_bytes(bytes).ok()?;
                Self::Owner {
                    mode: raw.mode.get(),
                    uid: raw.uid.get(),
                    gid: raw.gid.get(),
                }
            }
            kind::LINKS => {
                let raw = RawLinks::ref_from_bytes(bytes).ok()?;
                Self::Links {
                    links: raw.links.get(),
                    parent: raw.parent.get(),
                }
            }
            kind::VALUE => {
                let (raw, rest) = RawValue::ref_from_prefix(bytes).ok()?;
                let (name, bytes) = rest.split_at_checked(raw.name_length.into())?;
                Self::Value {
                    name,
                    offset: raw.offset.get(),
                    bytes,
                }
            }
            kind::DROP_VALUE => Self::DropValue { name: bytes },
            kind::TABLE => {
                let (lane, start, pages) =
                    RawTable::ref_from_bytes(bytes).ok()?.decode(geometry)?;
                Self::Table { lane, start, pages }
            }
            kind::TABLE_AT => {
                let raw = RawTableAt::ref_from_bytes(bytes).ok()?;
                let (lane, start, pages) = raw.run.decode(geometry)?;
                Self::TableAt {
                    lane,
                    page: raw.page.get(),
                    pages,
                    start,
                }
            }
            kind::DROP_TABLE => {
                let raw = RawDropTable::ref_from_bytes(bytes).ok()?;
                let (lane, page, pages) = (raw.lane.get(), raw.page.get(), raw.pages.get());
                (lane < geometry.info.lanes && pages > 0).then_some(Self::DropTable {
                    lane,
                    page,
                    pages,
                })?
            }
            kind::BAD_BLOCK => {
                let raw = RawBadBlock::ref_from_bytes(bytes).ok()?;
                let (block, lost) = (raw.block.get(), raw.lost != 0);
                geometry
                    .pool_holds(block, 1)
                    .then_some(Self::BadBlock { block, lost })?
            }
            kind::SNAPSHOT => {
                let (id, name) = U32::ref_from_prefix(bytes).ok()?;
                Self::Snapshot { id: id.get(), name }
            }
            kind::DROP_SNAPSHOTS => {
                let raw = RawDropSnapshots::ref_from_bytes(bytes).ok()?;
                Self::DropSnapshots {
                    ids: raw.first.get()..raw.end.get(),
                    rollback: raw.rollback != 0,
                }
            }
            kind::SAVED => Self::Saved(bytes),
            kind::END if bytes.is_empty() => Self::End,
            _ => return None,
        })
    }
}

impl RawTable {
    fn new(lane: u32, start: Pair, pages: u32) -> Self {
        Self {
            primary: (start.primary / PAGE_SIZE).into(),
            replica: (start.replica / PAGE_SIZE).into(),
            pages: pages.into(),
            lane: lane.into(),
        }
    }

    /// The lane, the start and the length.
    fn decode(&self, geometry: &Geometry) -> Option<(u32, Pair, u32)> {
        let (lane, pages) = (self.lane.get(), self.pages.get());
        let start =
            geometry.pair_of_blocks(self.primary.get(), self.replica.get(), pages.into())?;
        (lane < geometry.info.lanes && pages > 0).then_some((lane, start, pages))
    }
}

impl RawExtent {
    #[inline(always)]
    fn decode(&self, geometry: &Geometry) -> Option<Body<'static>> {
        let (page, count, first) = (self.page.get(), self.count.get(), self.block.get());
        let contents = match self.contents {
            0 => None,
            1 => Some(Contents::Written),
            2 => Some(Contents::Unwritten),
            3 => Some(Contents::Exposed),
            _ => return None,
        };
        let blocks = contents.map(|contents| Blocks { first, contents });
        if blocks.is_some() && (count == 0 || !geometry.pool_holds(first, count)) {
            return None;
        }
        Some(Body::Extent {
            pages: page..page.checked_add(count)?,
            blocks,
            size: self.size.get(),
        })
    }
}
