//! The image file behind the NVDIMM. Call [`open_or_create`].

use std::fs;
use std::io::{self, ErrorKind, IsTerminal};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nova::{FormatOptions, Image, Media, MountOptions, Protection};

use crate::options::Options;

const DEFAULT_SIZE: u64 = 1 << 30;
/// An NVDIMM's size is a multiple of this.
const ALIGNMENT: u64 = 2 << 20;

/// Locks the image, after checking that it suits `options`. Only a missing file is formatted.
pub fn open_or_create(path: &Path, options: &Options) -> Result<Arc<Image>> {
    let image = match Image::open(path) {
        Err(error) if error.cause.kind() == ErrorKind::NotFound => {
            let image = create(path, options)?;
            if io::stderr().is_terminal() {
                let (size, protection) =
                    (show_size(image.size()), options.protect.unwrap_or_default());
                eprintln!("nova-qemu: created {path:?}: {size}, protection {protection}");
            }
            return Ok(image);
        }
        opened => opened?,
    };
    check_existing(&image, options).with_context(|| format!("{path:?}"))?;
    Ok(Arc::new(image))
}

/// A fresh image with no name, so that nothing is left of it however we end.
pub fn temporary(options: &Options) -> Result<Arc<Image>> {
    let create_in = |place: &Path| {
        let directory = tempfile::tempdir_in(place)?;
        create(&directory.path().join("bench.img"), options)
    };
    // In memory if there is room, since writing a disk's pages back would disturb measurements.
    create_in("/dev/shm".as_ref()).or_else(|_| create_in(&std::env::temp_dir()))
}

fn create(path: &Path, options: &Options) -> Result<Arc<Image>> {
    let size = options.size.unwrap_or(DEFAULT_SIZE);
    let mut format = FormatOptions::default();
    format.protection = options.protect.unwrap_or_default();
    check_use(format.protection, options)?;

    // Not sparse: QEMU could not survive a store for which the host's disk has no room.
    let image = Arc::new(Image::create(path, size, false)?);
    if let Err(error) = nova::format(image.clone(), Arc::new(nova::HostPlatform), &format) {
        _ = fs::remove_file(path);
        bail!("cannot format {path:?}: {error}");
    }
    Ok(image)
}

fn check_existing(image: &Image, options: &Options) -> Result<()> {
    const ADVICE: &str = "leave the option out, or name a new --image";
    let info = nova::probe(image)?;
    ensure!(
        image.size().is_multiple_of(ALIGNMENT),
        "the file has grown to {} bytes, which no NVDIMM can be; its image ends at {}",
        image.size(),
        info.size
    );
    if let Some(size) = options.size {
        ensure!(
            size.checked_next_multiple_of(ALIGNMENT) == Some(info.size),
            "the image exists with --size {}; {ADVICE}",
            show_size(info.size)
        );
    }
    ensure!(
        options
            .protect
            .is_none_or(|protection| protection == info.protection),
        "the image exists with --protect {}; {ADVICE}",
        info.protection
    );
    check_use(info.protection, options)
}

fn check_use(protection: Protection, options: &Options) -> Result<()> {
    let mount: MountOptions = options
        .mount_options
        .as_deref()
        .unwrap_or_default()
        .parse()?;
    ensure!(
        !(mount.relaxed && protection == Protection::Full),
        "--mount-options relaxed needs an image made with --protect metadata or none"
    );
    Ok(())
}

/// As `--size` takes it.
fn show_size(bytes: u64) -> String {
    match bytes.is_multiple_of(1 << 30) {
        true => format!("{}G", bytes >> 30),
        false => format!("{}M", bytes >> 20),
    }
}
