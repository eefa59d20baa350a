//! The space that protection takes. The same load ages an unprotected image and a fully protected
//! one, and whatever more the second needs for the same files is protection's share.

use anyhow::Result;
use nova::{Protection, Usage};

use super::fileserver::FileServer;
use super::ram::RamFileSystem;
use crate::Setting;
use crate::table::Table;

/// How many times over the files are replaced.
const TURNOVER: usize = 5;

pub fn breakdown(setting: &Setting) -> Result<Table> {
    let size: usize = setting.scale(1 << 30, 32 << 20);
    let method = format!(
        "an image of {} MiB, with each file replaced {TURNOVER} times over; shares of the space \
         that the files take when protected",
        size >> 20
    );
    let headings = [
        "mean file KiB",
        "files",
        "checksums and parity %",
        "replicas %",
        "together %",
    ];
    let mut table = Table::new(method, &headings);
    for mean_size in [1 << 20, 128 << 10, 16 << 10, 4 << 10] {
        // A file's log takes two more pages when protected, and its last page is partly empty.
        let files = size * 2 / 3 / (mean_size + 3 * super::PAGE);
        let (bare, _) = age(size, Protection::None, files, mean_size)?;
        let (full, aged_size) = age(size, Protection::Full, files, mean_size)?;

        // Checksums and parity have regions of their own, which every block shares alike.
        let left_for_blocks = full.blocks as f64 / bare.blocks as f64;
        let used = |usage: Usage| (usage.blocks - usage.free_blocks) as f64;
        let (regions, replicas) = (
            1.0 - left_for_blocks,
            (1.0 - used(bare) / used(full)) * left_for_blocks,
        );
        let [regions, replicas, together] =
            [regions, replicas, regions + replicas].map(|share| format!("{:.2}", 100.0 * share));
        table.push([
            (aged_size >> 10).to_string(),
            files.to_string(),
            regions,
            replicas,
            together,
        ]);
    }
    Ok(table)
}

/// How full an image is after the load, and the mean size of its files.
fn age(
    size: usize,
    protection: Protection,
    files: usize,
    mean_size: usize,
) -> Result<(Usage, usize)> {
    let fs = RamFileSystem::new(size, protection)?;
    let mut server = FileServer::new(&fs, files, mean_size)?;
    (0..files * TURNOVER).try_for_each(|_| server.step())?;
    Ok((fs.usage(), server.mean_size()))
}
