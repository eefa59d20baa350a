//! The combinations of protection and mount options that the tests run in.

use core::fmt;

use crate::{FormatOptions, MountOptions, Protection};

/// How a simulated file system is formatted and mounted. Start from a constant and change fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mode {
    /// See [`FormatOptions::protection`].
    pub protection: Protection,
    /// See [`MountOptions::write_protect`]. The media enforces it.
    pub write_protect: bool,
    /// See [`MountOptions::relaxed`].
    pub relaxed: bool,
    /// Whether all names get the same hash.
    pub collide_names: bool,
    /// See [`MountOptions::inode_cache`].
    pub inode_cache: usize,
    /// See [`MountOptions::dram`].
    pub dram: Option<u64>,
    /// Whether every index is shed after each step, and all else is done as with little DRAM.
    pub starved: bool,
    /// See [`FormatOptions::lanes`].
    pub lanes: u32,
    /// The size of the image in bytes.
    pub size: u64,
}

impl Mode {
    /// No protection, on the smallest image, with two lanes.
    pub const NONE: Self = Self {
        protection: Protection::None,
        write_protect: false,
        relaxed: false,
        collide_names: false,
        inode_cache: 1024,
        dram: None,
        starved: false,
        lanes: 2,
        size: crate::limits::MIN_IMAGE_SIZE,
    };
    /// Replicated metadata.
    pub const METADATA: Self = Self {
        protection: Protection::Metadata,
        ..Self::NONE
    };
    /// Replicated metadata, and checksums and parity for data.
    pub const FULL: Self = Self {
        protection: Protection::Full,
        ..Self::NONE
    };
    /// Data overwritten in place, with no protection.
    pub const RELAXED: Self = Self {
        relaxed: true,
        ..Self::NONE
    };
    /// The six modes that the NOVA-Fortis evaluation compares.
    pub const ALL: [Self; 6] = [
        Self::NONE,
        Self::METADATA,
        Self {
            write_protect: true,
            ..Self::METADATA
        },
        Self::FULL,
        Self {
            write_protect: true,
            ..Self::FULL
        },
        Self::RELAXED,
    ];

    /// The options to format with.
    pub fn format_options(&self) -> FormatOptions {
        FormatOptions {
            protection: self.protection,
            lanes: self.lanes,
            ..Default::default()
        }
    }

    /// The options to mount with, lacking only a mapper.
    pub fn mount_options(&self) -> MountOptions {
        let Self {
            write_protect,
            relaxed,
            collide_names,
            inode_cache,
            dram,
            starved,
            ..
        } = *self;
        MountOptions {
            write_protect,
            relaxed,
            collide_names,
            inode_cache,
            dram,
            starved,
            ..Default::default()
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.protection)?;
        let options = [
            (self.write_protect, "write-protect"),
            (self.relaxed, "relaxed"),
            (self.collide_names, "colliding names"),
            (self.starved, "starved"),
        ];
        options
            .iter()
            .filter(|(on, _)| *on)
            .try_for_each(|(_, name)| write!(f, " + {name}"))
    }
}
