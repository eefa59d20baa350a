//! The image files behind the NVDIMMs. Call [`Images::open_or_create`].

use std::fs;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nova::{
    Device, DeviceSet, FormatOptions, HostPlatform, Image, Media, MountOptions, Protection,
};

use crate::options::Options;

const DEFAULT_SIZE: u64 = 1 << 30;
/// An NVDIMM's size is a multiple of this.
const ALIGNMENT: u64 = 2 << 20;

/// The locked files of one file system.
pub struct Images {
    /// In the order given, which is how `set` numbers them.
    pub files: Vec<Arc<Image>>,
    pub set: DeviceSet,
}

impl Images {
    /// Checks that the files suit `options`. They are formatted only if all are missing.
    pub fn open_or_create(paths: &[PathBuf], options: &Options) -> Result<Self> {
        check_distinct(paths)?;
        let opened = Vec::from_iter(paths.iter().map(Image::open));
        let is_missing = |opened: &Result<_, nova::ImageError>| {
            opened
                .as_ref()
                .is_err_and(|error| error.cause.kind() == ErrorKind::NotFound)
        };
        if opened.iter().all(is_missing) {
            let images = Self::create(paths, options)?;
            if io::stderr().is_terminal() {
                let size = show_size(images.set.media().size());
                let protection = options.protect.unwrap_or_default();
                eprintln!(
                    "nova-qemu: created {}: {size}, protection {protection}",
                    show(paths)
                );
            }
            return Ok(images);
        }
        let files = opened.into_iter().map(|image| image.map(Arc::new));
        Self::check(files.collect::<Result<_, _>>()?, options).with_context(|| show(paths))
    }

    /// Fresh images with no names, so that nothing is left of them however we end.
    pub fn temporary(count: u32, options: &Options) -> Result<Self> {
        let create_in = |place: &Path| {
            let directory = tempfile::tempdir_in(place)?;
            let paths = (0..count).map(|number| directory.path().join(format!("{number}.img")));
            Self::create(&Vec::from_iter(paths), options)
        };
        // In memory if there is room, since writing a disk's pages back would disturb measurements.
        create_in("/dev/shm".as_ref()).or_else(|_| create_in(&std::env::temp_dir()))
    }

    fn create(paths: &[PathBuf], options: &Options) -> Result<Self> {
        let mut format = FormatOptions::default();
        format.protection = options.protect.unwrap_or_default();
        check_use(format.protection, options)?;

        let mut files = Vec::new();
        let mut create = || {
            for path in paths {
                // Not sparse: QEMU could not survive a store for which the host's disk has no room.
                let image = Image::create(path, options.size.unwrap_or(DEFAULT_SIZE), false)?;
                files.push(Arc::new(image));
            }
            let failed = || format!("cannot format {}", show(paths));
            let set = DeviceSet::create(devices(&files), &HostPlatform).with_context(failed)?;
            nova::format(set.media(), Arc::new(HostPlatform), &format).with_context(failed)?;
            Ok(set)
        };
        match create() {
            Ok(set) => Ok(Self { files, set }),
            Err(error) => {
                paths[..files.len()]
                    .iter()
                    .for_each(|ours| _ = fs::remove_file(ours));
                Err(error)
            }
        }
    }

    fn check(files: Vec<Arc<Image>>, options: &Options) -> Result<Self> {
        const ADVICE: &str = "leave the option out, or name a new --image";
        let set = DeviceSet::open(devices(&files)).map_err(|error| match error {
            nova::Error::MissingDevice { .. } => anyhow!("{error}; give it with another --image"),
            _ => error.into(),
        })?;
        let info = nova::probe(&*set.media())?;
        for size in files.iter().map(|file| file.size()) {
            ensure!(
                size.is_multiple_of(ALIGNMENT),
                "the file has grown to {size} bytes, which no NVDIMM can be"
            );
            ensure!(
                options
                    .size
                    .is_none_or(|asked| asked.checked_next_multiple_of(ALIGNMENT) == Some(size)),
                "the image exists with --size {}; {ADVICE}",
                show_size(size)
            );
        }
        ensure!(
            options
                .protect
                .is_none_or(|protection| protection == info.protection),
            "the image exists with --protect {}; {ADVICE}",
            info.protection
        );
        check_use(info.protection, options)?;
        Ok(Self { files, set })
    }
}

fn devices(files: &[Arc<Image>]) -> Vec<Device> {
    Vec::from_iter(files.iter().map(|file| Device::new(file.clone())))
}

/// A file that is given twice would otherwise seem to be in use, because of its own lock.
fn check_distinct(paths: &[PathBuf]) -> Result<()> {
    let identity = |path: &Path| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
    for (index, path) in paths.iter().enumerate() {
        let is_same = |other: &PathBuf| {
            other == path || identity(other).is_some_and(|other| Some(other) == identity(path))
        };
        if paths[..index].iter().any(is_same) {
            bail!("{path:?}: the file is given twice");
        }
    }
    Ok(())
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

pub fn show(paths: &[PathBuf]) -> String {
    Vec::from_iter(paths.iter().map(|path| format!("{path:?}"))).join(" + ")
}

/// As `--size` takes it.
fn show_size(bytes: u64) -> String {
    match bytes.is_multiple_of(1 << 30) {
        true => format!("{}G", bytes >> 30),
        false => format!("{}M", bytes >> 20),
    }
}
