//! `novafs inject`: damages an image on purpose, behind the file system's back.

use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use nova::Follow;
use nova::limits::PAGE_SIZE;

use crate::image::{self, Files};
use crate::show;

/// Damage an image on purpose, to see its protection work
#[derive(clap::Subcommand)]
#[command(after_help = "Example:
  novafs inject flip nova.img --path /notes.txt
  novafs scrub nova.img")]
pub enum Inject {
    /// Invert one bit
    #[command(
        after_help = "Example:\n  novafs inject flip nova.img --path /notes.txt --offset 100"
    )]
    Flip {
        #[command(flatten)]
        place: Place,
        /// Which bit of the byte
        #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..8))]
        bit: u8,
    },
    /// Change every byte of a range at random
    #[command(
        after_help = "Example:\n  novafs inject scribble nova.img --offset 0x2000 --length 64K"
    )]
    Scribble {
        #[command(flatten)]
        place: Place,
        /// How many bytes
        #[arg(long, value_name = "SIZE", default_value = "512", value_parser = parse_offset)]
        length: u64,
        /// The same seed does the same damage
        #[arg(long, default_value_t = 0)]
        seed: u64,
    },
}

#[derive(clap::Args)]
pub struct Place {
    #[command(flatten)]
    image: Files,
    /// Damage the data of this file in the image
    #[arg(long, required_unless_present = "offset")]
    path: Option<PathBuf>,
    /// The first byte, as 4096, 4K or 0x1000: in the file with --path, otherwise in the image
    #[arg(long, value_parser = parse_offset)]
    offset: Option<u64>,
}

fn parse_offset(text: &str) -> Result<u64> {
    Ok(match text.trim().to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16)?,
        None => nova::parse_size(text)?,
    })
}

impl Inject {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Flip { place, bit } => place.damage(1, || 1 << bit),
            Self::Scribble {
                place,
                length,
                seed,
            } => {
                let mut random = fastrand::Rng::with_seed(seed);
                place.damage(length, || random.u8(1..))
            }
        }
    }
}

impl Place {
    /// XORs each of `length` bytes with the next `mask`.
    fn damage(&self, length: u64, mut mask: impl FnMut() -> u8) -> Result<()> {
        ensure!(length > 0, "the length must be at least one byte");
        let start = self.offset.unwrap_or(0);
        let range = start..start.saturating_add(length);
        let name = || self.image.to_string();
        let targets = match &self.path {
            Some(path) => locate(&self.image, path, range)?,
            None => vec![range],
        };

        let image = self.image.open(true)?.media();
        let size = nova::probe(&*image).with_context(name)?.size;
        let inside = targets.iter().all(|target| target.end <= size);
        ensure!(
            inside,
            "{}: the range ends past the image's {size} bytes",
            name()
        );
        for piece in targets.iter().cloned().flat_map(split_at_pages) {
            let mut bytes = vec![0; (piece.end - piece.start) as usize];
            image
                .provision(piece.start, bytes.len() as u64)
                .with_context(name)?;
            image
                .load(piece.start, &mut bytes)
                .map_err(|_| anyhow!("{}: a load failed", name()))?;
            bytes.iter_mut().for_each(|byte| *byte ^= mask());
            image.store(piece.start, &bytes);
            image.flush(piece.start, bytes.len() as u64);
        }
        image.fence();
        image.sync().with_context(name)?;
        let (length, start) = (show::count(length, "byte"), targets[0].start);
        Ok(writeln!(
            io::stdout(),
            "{}: damaged {length}, starting at {start:#x}",
            name()
        )?)
    }
}

/// Where a range of a file lies in the image.
fn locate(image: &Files, path: &Path, range: Range<u64>) -> Result<Vec<Range<u64>>> {
    let fs = image.read()?;
    let name = || show::path(path);
    let file = image::find(&fs, path, Follow::Yes).with_context(name)?;
    let place = |piece: Range<u64>| {
        let block = fs.locate(&file, piece.start / PAGE_SIZE)?;
        let block = block.with_context(|| format!("no data is stored at byte {}", piece.start))?;
        let start = block + piece.start % PAGE_SIZE;
        Ok(start..start + (piece.end - piece.start))
    };
    let places: Vec<_> = split_at_pages(range)
        .map(place)
        .collect::<Result<_>>()
        .with_context(name)?;
    ensure!(
        !places.is_empty(),
        "{}: the offset is past the end of the file",
        name()
    );
    Ok(places)
}

fn split_at_pages(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let pages = range.start / PAGE_SIZE..range.end.div_ceil(PAGE_SIZE);
    pages.map(move |page| {
        let start = page * PAGE_SIZE;
        start.max(range.start)..start.saturating_add(PAGE_SIZE).min(range.end)
    })
}
