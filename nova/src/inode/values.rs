//! A file's extended attributes, and a symlink's target, in DRAM.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use crate::format::entry::{Body, MAX_PIECE, SYMLINK_TARGET};
use crate::limits::ATTRIBUTE_OVERHEAD;

/// A value this short is always in DRAM.
const SHORT: usize = 64;
/// The map's first node.
const FIRST_NODE: usize = 600;

#[derive(Default)]
pub(crate) struct Values {
    by_name: BTreeMap<Box<[u8]>, Value>,
    /// The sum of every value's [`size`].
    size: usize,
    /// The part of that which is only in the log.
    left_in_log: usize,
}

#[derive(Clone)]
pub(crate) enum Value {
    Loaded(Vec<u8>),
    /// Its length. Only a file far over the limit on attributes has one of these.
    InLog(usize),
}

impl Value {
    pub fn len(&self) -> usize {
        match self {
            Self::Loaded(bytes) => bytes.len(),
            Self::InLog(length) => *length,
        }
    }

    pub fn loaded(&self) -> Option<&[u8]> {
        match self {
            Self::Loaded(bytes) => Some(bytes),
            Self::InLog(_) => None,
        }
    }
}

/// What an attribute counts for against a file's limit.
pub(crate) fn size(name: &[u8], length: usize) -> usize {
    ATTRIBUTE_OVERHEAD + name.len() + length
}

impl Values {
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&Value> {
        self.by_name.get(name)
    }

    /// The first value, if there is one.
    pub fn into_value(self) -> Option<Value> {
        self.by_name.into_values().next()
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.by_name.keys().map(|name| &**name)
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn dram_bytes(&self) -> usize {
        FIRST_NODE + self.size - self.left_in_log
    }

    /// No fewer than the entries that the values take.
    pub fn pieces(&self) -> usize {
        self.by_name.len() + self.size / MAX_PIECE
    }

    /// Applies an entry that sets or drops a value, and returns how many entries that kills.
    /// Values that would take this past `room` bytes are left in the log.
    pub fn apply(&mut self, body: &Body, room: usize) -> u64 {
        match *body {
            Body::Value {
                name,
                offset,
                bytes,
            } => {
                let killed = if offset == 0 { self.start(name) } else { 0 };
                self.extend(name, offset as usize, bytes, room);
                killed
            }
            Body::DropValue { name } => 1 + self.remove(name),
            _ => 0,
        }
    }

    fn start(&mut self, name: &[u8]) -> u64 {
        let killed = self.remove(name);
        self.by_name.insert(name.into(), Value::Loaded(Vec::new()));
        self.size += size(name, 0);
        killed
    }

    fn extend(&mut self, name: &[u8], offset: usize, piece: &[u8], room: usize) {
        let length = offset + piece.len();
        let fits =
            length <= SHORT || name == SYMLINK_TARGET || self.dram_bytes() + piece.len() <= room;
        // Cleaning can leave a dead value's later pieces without its first.
        let Some(value) = (self.by_name.get_mut(name)).filter(|value| value.len() == offset) else {
            return;
        };
        self.size += piece.len();
        match value {
            Value::Loaded(bytes) if fits => {
                bytes.reserve_exact(piece.len());
                return bytes.extend_from_slice(piece);
            }
            Value::Loaded(_) => self.left_in_log += length,
            Value::InLog(_) => self.left_in_log += piece.len(),
        }
        *value = Value::InLog(length);
    }

    fn remove(&mut self, name: &[u8]) -> u64 {
        let Some(value) = self.by_name.remove(name) else {
            return 0;
        };
        self.size -= size(name, value.len());
        if let Value::InLog(length) = value {
            self.left_in_log -= length;
        }
        value.len().div_ceil(MAX_PIECE).max(1) as u64
    }
}
