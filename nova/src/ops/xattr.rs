//! Extended attributes. Their values are in the log, so they are replicated like all metadata.

use alloc::vec::Vec;

use super::permission::STICKY;
use crate::format::entry::{Body, Entry, MAX_PIECE, Stamps};
use crate::inode::state::File;
use crate::inode::values::{Value, Values, size};
use crate::limits::{MAX_ATTRIBUTE_SIZE, MAX_ATTRIBUTES_SIZE, MAX_NAME};
use crate::space::Priority;
use crate::transaction::Transaction;
use crate::volume::Volume;
use crate::{Access, Credentials, Error, FileKind, FileSystem, Node, Result, XattrMode};

/// Holds the number of the NUMA node that a file's new blocks should come from.
const PREFERRED_NODE: &[u8] = b"system.numa_node";
/// Holds the privileges that Linux gives a program, much as the set-uid bit does.
const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Clone, Copy, PartialEq)]
enum Namespace {
    /// Governed by the file's permissions.
    User,
    /// For the superuser's eyes only.
    Trusted,
    /// Anyone may read, and the superuser write.
    Security,
}

impl FileSystem {
    /// The value of an extended attribute. Names start with `user.`, `trusted.` or `security.`.
    pub fn get_xattr(&self, node: &Node, name: &[u8], who: &Credentials) -> Result<Vec<u8>> {
        let state = self.volume.read(node)?;
        Namespace::of(name)?.check(&state.file, Access::READ, who)?;
        let mut value = state.file.value(name).cloned();
        drop(state);
        if let Some(Value::InLog(_)) = value {
            value = self.volume.read_value(node, name)?;
        }
        match value {
            Some(Value::Loaded(bytes)) => Ok(bytes),
            _ => Err(Error::NoAttribute),
        }
    }

    /// The names of the extended attributes that the caller may know of, in order.
    pub fn list_xattrs(&self, node: &Node, who: &Credentials) -> Result<Vec<Vec<u8>>> {
        let file = &self.volume.read(node)?.file;
        let is_visible = |name: &[u8]| {
            Namespace::of(name).is_ok_and(|space| space != Namespace::Trusted || who.is_root())
        };
        Ok(file
            .values
            .iter()
            .flat_map(|values| values.names())
            .filter(|name| is_visible(name))
            .map(|name| name.to_vec())
            .collect())
    }

    /// Sets an extended attribute. One has a meaning: `system.numa_node` is the decimal number of
    /// the node whose devices the file's new blocks come from, while they have room.
    pub fn set_xattr(
        &self,
        node: &Node,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        who: &Credentials,
    ) -> Result<()> {
        let namespace = Namespace::of(name)?;
        if value.len() > MAX_ATTRIBUTE_SIZE {
            return Err(Error::AttributeTooLarge);
        }
        if name == PREFERRED_NODE && parse_node(value).is_none() {
            return Err(Error::Invalid("a NUMA node is a decimal number"));
        }
        self.volume.with_space(|| {
            let mut state = self.volume.write(node)?;
            namespace.check(&state.file, Access::WRITE, who)?;
            let old = state.file.value(name);
            match (mode, old) {
                (XattrMode::Create, Some(_)) => return Err(Error::Exists),
                (XattrMode::Replace, None) => return Err(Error::NoAttribute),
                _ => {}
            }
            // A file may be over the limit already, and can then still change without growing.
            let total = state.file.values.as_deref().map_or(0, Values::size);
            let others = total - old.map_or(0, |old| size(name, old.len()));
            if others + size(name, value.len()) > MAX_ATTRIBUTES_SIZE.max(total) {
                return Err(Error::AttributesFull);
            }
            let mut transaction = self.volume.begin(Priority::Normal);
            transaction.commit_to(
                node,
                &mut state,
                &transaction.value_entries(Stamps::CHANGED, name, value),
            )
        })
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, node: &Node, name: &[u8], who: &Credentials) -> Result<()> {
        let namespace = Namespace::of(name)?;
        self.volume.with_space(|| {
            let mut state = self.volume.write(node)?;
            namespace.check(&state.file, Access::WRITE, who)?;
            state.file.value(name).ok_or(Error::NoAttribute)?;
            let mut transaction = self.volume.begin(Priority::Removal);
            transaction.commit_to(
                node,
                &mut state,
                &[transaction.entry(Stamps::CHANGED, Body::DropValue { name })],
            )
        })
    }
}

impl Volume {
    /// A lane on the node that the file prefers, if this machine has devices there and elsewhere.
    #[inline]
    pub(super) fn preferred_lane(&self, file: &File) -> Option<usize> {
        let lanes = Some(&self.store.lanes).filter(|lanes| lanes.spans_nodes())?;
        lanes.near(
            parse_node(file.value(PREFERRED_NODE)?.loaded()?)?,
            self.platform().lane(),
        )
    }
}

fn parse_node(value: &[u8]) -> Option<u32> {
    str::from_utf8(value).ok()?.trim().parse().ok()
}

impl Transaction<'_> {
    /// The entry that takes a program's capabilities, if it has any, now that it is no longer
    /// what they were given to.
    #[inline]
    pub(super) fn drop_capabilities(&self, file: &File) -> Option<Entry<'static>> {
        let body = Body::DropValue { name: CAPABILITIES };
        file.value(CAPABILITIES)
            .map(|_| self.entry(Stamps::CHANGED, body))
    }

    /// The entries that set a value, a piece to each.
    pub(super) fn value_entries<'e>(
        &self,
        stamps: Stamps,
        name: &'e [u8],
        value: &'e [u8],
    ) -> Vec<Entry<'e>> {
        let piece = |offset: usize| {
            let bytes = &value[offset..value.len().min(offset + MAX_PIECE)];
            self.entry(
                stamps,
                Body::Value {
                    name,
                    offset: offset as u32,
                    bytes,
                },
            )
        };
        (0..value.len().max(1))
            .step_by(MAX_PIECE)
            .map(piece)
            .collect()
    }
}

impl Namespace {
    fn of(name: &[u8]) -> Result<Self> {
        if !(1..=MAX_NAME).contains(&name.len()) {
            return Err(Error::AttributeName);
        }
        if name == PREFERRED_NODE {
            return Ok(Self::User);
        }
        let known = [
            (&b"user."[..], Self::User),
            (b"trusted.", Self::Trusted),
            (b"security.", Self::Security),
        ];
        match known
            .into_iter()
            .find_map(|(prefix, space)| Some((name.strip_prefix(prefix)?, space)))
        {
            None => Err(Error::Unsupported(
                "an attribute's name starts with user., trusted. or security.",
            )),
            Some((rest, _)) if rest.is_empty() || rest.contains(&0) => {
                Err(Error::Invalid("the attribute's name is malformed"))
            }
            Some((_, space)) => Ok(space),
        }
    }

    fn check(self, file: &File, wanted: Access, who: &Credentials) -> Result<()> {
        let writes = wanted.contains(Access::WRITE);
        let refusal = Err(if writes {
            Error::NotPermitted
        } else {
            Error::NoAttribute
        });
        match (self, file.kind()) {
            (Self::Trusted | Self::Security, _) if who.is_root() => Ok(()),
            (Self::Security, _) if !writes => Ok(()),
            (Self::User, FileKind::Directory) if writes && file.mode & STICKY != 0 => {
                who.check_owns(file).and(who.check(file, wanted))
            }
            (Self::User, FileKind::File | FileKind::Directory) => who.check(file, wanted),
            _ => refusal,
        }
    }
}
