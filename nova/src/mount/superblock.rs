//! Finding the superblock, and keeping its two copies alike.

use crate::format::geometry::Geometry;
use crate::format::superblock::SUPERBLOCK_SIZE;
use crate::limits::PAGE_SIZE;
use crate::media::refusal_of_member;
use crate::store::Store;
use crate::{Error, Features, ImageInfo, Media, Result, Structure};

/// Reads an image's superblock, and says why if it cannot be mounted. It stores nothing.
pub fn probe(media: &dyn Media) -> Result<ImageInfo> {
    Ok(read_geometry(media)?.info)
}

pub(crate) fn read_geometry(media: &dyn Media) -> Result<Geometry> {
    let actual = media.size();
    let last_block = (actual / PAGE_SIZE)
        .checked_sub(1)
        .ok_or(Error::NotAnImage)?
        * PAGE_SIZE;
    let info = match read_copy(media, 0) {
        Err(error @ (Error::NotAnImage | Error::Corrupt { .. })) => {
            // A replica counts only if it is where it says that it should be.
            let replica = read_copy(media, last_block).ok();
            replica
                .filter(|info| info.size == last_block + PAGE_SIZE)
                .ok_or_else(|| refusal_of_member(media).unwrap_or(error))?
        }
        primary => primary?,
    };
    let geometry = Geometry::new(info).map_err(|_| Structure::Superblock.damaged_at(0))?;
    if info.size > actual {
        return Err(Error::Truncated {
            expected: info.size,
            actual,
        });
    }
    Ok(geometry)
}

fn read_copy(media: &dyn Media, offset: u64) -> Result<ImageInfo> {
    let mut bytes = [0; SUPERBLOCK_SIZE];
    media
        .load(offset, &mut bytes)
        .map_err(|_| Structure::Superblock.damaged_at(offset))?;
    ImageInfo::decode(bytes, offset)
}

impl Store {
    pub fn repair_superblock(&self) {
        let info = self.superblock.write(self.platform());
        self.write_superblock(&info);
    }

    /// Makes it durable, in both copies, that the image may use `feature`.
    pub fn enable(&self, feature: Features) {
        let mut info = self.superblock.write(self.platform());
        if *info != info.with(feature) {
            *info = info.with(feature);
            self.write_superblock(&info);
        }
    }

    fn write_superblock(&self, info: &ImageInfo) {
        for offset in self.geometry.superblock().copies() {
            let found = read_copy(&*self.media, offset);
            if found != Ok(*info) {
                self.repair(offset, &info.encode());
                let is_damaged = !found.is_ok_and(|found| found.is_same_but_for_features(info));
                self.tallies.metadata_repaired.add(is_damaged.into());
            }
        }
    }
}
