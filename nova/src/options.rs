//! The choices made when formatting and when mounting, and how people spell them.

use alloc::{sync::Arc, vec::Vec};
use core::{fmt, num::NonZeroU64, str::FromStr, time::Duration};

use crate::{Error, Mapper, MediaProfile, Result};

/// How much redundancy an image keeps. Fixed when it is formatted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protection {
    /// One copy of everything.
    None,
    /// Two copies of all metadata, with checksums.
    Metadata,
    /// That, and checksums and parity for file data.
    #[default]
    Full,
}

impl Protection {
    /// Every mode, weakest first.
    pub const ALL: &[Self] = &[Self::None, Self::Metadata, Self::Full];

    fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Metadata => "metadata",
            Self::Full => "full",
        }
    }
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Protection {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut modes = Self::ALL.iter().copied();
        modes
            .find(|mode| mode.name().eq_ignore_ascii_case(text.trim()))
            .ok_or(Error::Invalid("protection is none, metadata or full"))
    }
}

/// How [`format`](fn@crate::format) lays out an image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The redundancy to keep.
    pub protection: Protection,
    /// How many operations can change the file system at once.
    pub lanes: u32,
    /// The least distance in bytes between the two copies of any metadata.
    pub dead_zone: u64,
    /// The root directory's owner.
    pub root_uid: u32,
    /// The root directory's group.
    pub root_gid: u32,
}

impl Default for FormatOptions {
    fn default() -> Self {
        Self {
            protection: Protection::default(),
            lanes: 8,
            dead_zone: 1 << 20,
            root_uid: 0,
            root_gid: 0,
        }
    }
}

/// How [`mount`](crate::FileSystem::mount) treats an image.
#[derive(Clone)]
#[non_exhaustive]
pub struct MountOptions {
    /// Refuse every change. Recovery and repairs still store to the media.
    pub read_only: bool,
    /// Overwrite file data in place, without atomicity. Refused on a [`Protection::Full`] image.
    pub relaxed: bool,
    /// Leave access times alone when files are read and directories listed.
    pub noatime: bool,
    /// Keep the media read-only except while an operation stores to it.
    pub write_protect: bool,
    /// Delays that make the media act as a slower kind. The default adds none.
    pub profile: MediaProfile,
    /// Keep the counts of [`activity`](crate::FileSystem::activity).
    pub counters: bool,
    /// Keep those counts, and a [`trace`](crate::FileSystem::trace).
    pub trace: bool,
    /// About how many inodes stay in DRAM, beyond those that a handle holds.
    pub inode_cache: usize,
    /// The budget of DRAM in bytes, if not the [platform's](crate::Platform::dram_budget).
    pub dram: Option<u64>,
    /// Whoever maps file pages into address spaces. Without one, files cannot be mapped.
    pub mapper: Option<Arc<dyn Mapper>>,
    /// Where the embedder shows the root. An absolute symlink target may start with this in place of `/`.
    pub mount_point: Vec<u8>,
    /// Whether the embedder has other files around the mount point. A path that leads there, by `..`
    /// or by an absolute symlink, then fails with [`Error::CrossDevice`] for the embedder to follow.
    pub nested: bool,
    /// Gives all names one hash, so that tests can show that names are compared whole.
    pub(crate) collide_names: bool,
    /// Takes the paths of a mount that is short of DRAM, so that small tests reach them.
    pub(crate) starved: bool,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            relaxed: false,
            noatime: false,
            write_protect: false,
            profile: MediaProfile::default(),
            counters: false,
            trace: false,
            inode_cache: 65_536,
            dram: None,
            mapper: None,
            mount_point: Vec::new(),
            nested: false,
            collide_names: false,
            starved: false,
        }
    }
}

impl FromStr for MountOptions {
    type Err = Error;

    /// Reads a list such as `relaxed,write-protect` or `counters,pcm,read-latency=500`.
    fn from_str(list: &str) -> Result<Self> {
        let mut options = Self::default();
        for option in list.to_ascii_lowercase().split(',').map(str::trim) {
            let (name, value) = match option.split_once('=') {
                Some((name, value)) => (name.trim(), Some(value.trim())),
                None => (option, None),
            };
            let profile = &mut options.profile;
            match (name, value) {
                ("", None) => {}
                ("relaxed", None) => options.relaxed = true,
                ("noatime", None) => options.noatime = true,
                ("write-protect", None) => options.write_protect = true,
                ("dram", Some(text)) => options.dram = Some(parse_dram(text)?),
                ("counters", None) => options.counters = true,
                ("trace", None) => options.trace = true,
                ("stt-ram" | "pcm", None) if *profile != MediaProfile::default() => {
                    return Err(Error::Invalid(
                        "name one of stt-ram and pcm, before any latency or bandwidth",
                    ));
                }
                ("stt-ram", None) => *profile = MediaProfile::STT_RAM,
                ("pcm", None) => *profile = MediaProfile::PCM,
                ("read-latency", Some(text)) => profile.read_latency = parse_latency(text)?,
                ("flush-latency", Some(text)) => profile.flush_latency = parse_latency(text)?,
                ("write-bandwidth", Some(text)) => {
                    profile.write_bandwidth = Some(parse_bandwidth(text)?);
                }
                _ => {
                    return Err(Error::Invalid(
                        "the mount options are counters, trace, stt-ram, pcm, read-latency=NS, \
                         flush-latency=NS, write-bandwidth=SIZE, dram=SIZE, noatime, relaxed and \
                         write-protect",
                    ));
                }
            }
        }
        Ok(options)
    }
}

/// The limits here and below keep a slip from looking like a hang.
fn parse_latency(text: &str) -> Result<Duration> {
    match text.strip_suffix("ns").unwrap_or(text).trim().parse() {
        Ok(nanoseconds @ ..=1_000_000) => Ok(Duration::from_nanos(nanoseconds)),
        _ => Err(Error::Invalid(
            "a latency is a whole number of nanoseconds, up to 1000000",
        )),
    }
}

fn parse_bandwidth(text: &str) -> Result<NonZeroU64> {
    let rate = parse_size(text.strip_suffix("/s").unwrap_or(text))?;
    NonZeroU64::new(rate)
        .filter(|rate| rate.get() >= 1 << 20)
        .ok_or(Error::Invalid("a bandwidth is at least 1M a second"))
}

fn parse_dram(text: &str) -> Result<u64> {
    Some(parse_size(text)?)
        .filter(|&bytes| bytes >= 4 << 20)
        .ok_or(Error::Invalid("the budget of DRAM is at least 4M"))
}

/// Reads a size such as `1G`, `1g`, `1GiB`, `1.5G` or `4096`. All units are powers of 1,024.
pub fn parse_size(text: &str) -> Result<u64> {
    const MALFORMED: Error =
        Error::Invalid("a size is a number of bytes, or a number with K, M, G or T, as in 1.5G");
    let text = text.trim();
    let unit_start = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(unit_start.unwrap_or(text.len()));
    let shift = match unit.trim_start().to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        "p" | "pb" | "pi" | "pib" => 50,
        _ => return Err(MALFORMED),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    // "1.000" could be a thousand as easily as one, so a count of bytes takes no fraction.
    if number.len() > 20 || (shift == 0 && whole != number) {
        return Err(MALFORMED);
    }
    let digits: u128 = [whole, fraction].concat().parse().map_err(|_| MALFORMED)?;
    let bytes = (digits << shift) / 10u128.pow(fraction.len() as u32);
    u64::try_from(bytes).map_err(|_| Error::Invalid("the size does not fit in 64 bits"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in [
            "1G",
            "1g",
            "1GiB",
            "1Gi",
            "1 GB",
            " 1024m\r\n",
            "1073741824",
            "1.0G",
        ] {
            assert_eq!(parse_size(text), Ok(1 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size(".5k"), Ok(512));
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in [
            "",
            "G",
            "-1G",
            "1,5G",
            "1.000",
            "1.2.3G",
            "1X",
            "1e9",
            "99999999999T",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
