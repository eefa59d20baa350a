//! One inode and its log, spelled out for people and scripts.

use alloc::vec;
use alloc::vec::Vec;

use super::log::Walk;
use super::scan::Scan;
use crate::format::entry::{Body, Contents, Entry, Stamps};
use crate::format::inode::{Birth, FREE, INODE_SIZE, STATE};
use crate::format::{FIRST_EPOCH, Pair};
use crate::snapshot::live_ino;
use crate::{Error, FileKind, Media, Result, Structure, Timestamp};

/// What [`inode_log`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InodeLog {
    /// The inode's number in the live tree.
    pub ino: u64,
    /// Where the inode is.
    pub place: Place,
    /// The pages of its log, in order.
    pub pages: Vec<Place>,
    /// Its birth record, then every committed entry that can be read.
    pub entries: Vec<LogEntry>,
    /// The first thing that could not be read.
    pub damage: Option<Error>,
}

/// The byte offsets of some metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The first copy.
    pub primary: u64,
    /// The second, if there is one.
    pub replica: Option<u64>,
}

/// One record, with the names that the format's specification gives its parts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LogEntry {
    /// The byte offset of its first copy.
    pub offset: u64,
    /// The epoch that it was made in.
    pub epoch: u32,
    /// The time that it carries.
    pub time: Timestamp,
    /// Its kind, such as `extent`.
    pub kind: &'static str,
    /// What it says.
    pub fields: Vec<(&'static str, Field)>,
}

/// A value in a [`LogEntry`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field {
    /// A count, an offset or an id.
    Number(u64),
    /// Permission bits, which read best in octal.
    Mode(u32),
    /// A name, or a word for one of a few choices.
    Text(Vec<u8>),
}

/// Reads an inode's log, as far as it can be read. The number may be one from a snapshot, whose
/// files share their logs with the live ones.
pub fn inode_log(media: &dyn Media, ino: u64) -> Result<InodeLog> {
    let (mut scan, ino) = (Scan::begin(media)?, live_ino(ino));
    let place = scan.place_of(ino).ok_or(Error::NotFound)?;
    let reader = &mut scan.reader;
    let inode = reader.load_copies(place, INODE_SIZE, Structure::Inode);
    if reader.commit_word(&inode, STATE as usize, Structure::Inode) == Some(FREE) {
        return Err(Error::NotFound);
    }
    let (mut walk, mut entries) = (Walk::new(&mut scan.taken, 0..0, FIRST_EPOCH), Vec::new());
    match reader.birth(&inode, 0) {
        Some(birth) => entries.push(spell_birth(&birth, place.primary)),
        None => walk.damaged(Structure::Inode, place.primary),
    }
    walk.run(reader, &inode, 0, &mut |entry, offset| {
        entries.push(spell_entry(entry, offset));
        true
    });
    let public = |pair: Pair| Place {
        primary: pair.primary,
        replica: pair.copies().nth(1),
    };
    Ok(InodeLog {
        ino,
        place: public(place),
        pages: walk.pages.into_iter().map(public).collect(),
        entries,
        damage: walk.damage.map(|(what, offset)| what.damaged_at(offset)),
    })
}

fn number(name: &'static str, value: impl Into<u64>) -> (&'static str, Field) {
    (name, Field::Number(value.into()))
}

fn text(name: &'static str, value: impl AsRef<[u8]>) -> (&'static str, Field) {
    (name, Field::Text(value.as_ref().into()))
}

fn file_type(kind: FileKind) -> (&'static str, Field) {
    text("type", alloc::format!("{kind:?}").to_lowercase())
}

fn spell_birth(birth: &Birth, offset: u64) -> LogEntry {
    let fields = vec![
        file_type(birth.kind),
        ("mode", Field::Mode(birth.mode)),
        number("uid", birth.uid),
        number("gid", birth.gid),
        number("links", birth.links),
        number("parent", birth.parent),
        number("device", birth.device),
        number("generation", birth.generation),
    ];
    LogEntry {
        offset,
        epoch: birth.epoch,
        time: birth.time,
        kind: "birth",
        fields,
    }
}

fn spell_entry(entry: &Entry, offset: u64) -> LogEntry {
    let (kind, mut fields) = spell_body(&entry.body);
    let stamps = [
        (Stamps::ACCESSED, b'a'),
        (Stamps::MODIFIED, b'm'),
        (Stamps::CHANGED, b'c'),
    ];
    let stamps = stamps
        .into_iter()
        .filter(|&(stamp, _)| entry.stamps.contains(stamp));
    fields.push(text(
        "stamps",
        stamps.map(|(_, letter)| letter).collect::<Vec<_>>(),
    ));
    LogEntry {
        offset,
        epoch: entry.epoch,
        time: entry.time,
        kind,
        fields,
    }
}

fn spell_body(body: &Body) -> (&'static str, Vec<(&'static str, Field)>) {
    match *body {
        Body::Stamp => ("stamp", vec![]),
        Body::Extent {
            ref pages,
            blocks,
            size,
        } => {
            let contents = match blocks.map(|blocks| blocks.contents) {
                None => "hole",
                Some(Contents::Written) => "written",
                Some(Contents::Unwritten) => "unwritten",
                Some(Contents::Exposed) => "exposed",
            };
            let mut fields = vec![
                number("page", pages.start),
                number("count", pages.end - pages.start),
            ];
            fields.extend(blocks.map(|blocks| number("block", blocks.first)));
            fields.extend([text("contents", contents), number("size", size)]);
            ("extent", fields)
        }
        Body::Name { name, child: None } => ("name", vec![text("name", name), number("ino", 0u8)]),
        Body::Name {
            name,
            child: Some(child),
        } => {
            let (ino, cookie) = (number("ino", child.ino), number("cookie", child.cookie));
            (
                "name",
                vec![text("name", name), ino, cookie, file_type(child.kind)],
            )
        }
        Body::Owner { mode, uid, gid } => (
            "owner",
            vec![
                ("mode", Field::Mode(mode)),
                number("uid", uid),
                number("gid", gid),
            ],
        ),
        Body::Links { links, parent } => (
            "links",
            vec![number("links", links), number("parent", parent)],
        ),
        Body::Value {
            name,
            offset,
            bytes,
        } => (
            "value",
            vec![
                text("name", name),
                number("offset", offset),
                number("length", bytes.len() as u64),
            ],
        ),
        Body::DropValue { name } => ("drop-value", vec![text("name", name)]),
        _ => ("misplaced", vec![]),
    }
}
