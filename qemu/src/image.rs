//! The image files behind the NVDIMMs. Call [`Images::open_or_create`].

use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nova::limits::MAX_IMAGE_SIZE;
use nova::{Device, DeviceSet, FormatOptions, HostPlatform, Image, Media, Protection};

use crate::options::Options;
use crate::qemu::NVDIMM_ALIGNMENT as ALIGNMENT;

const DEFAULT_SIZE: u64 = 1 << 30;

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
        let missing = (paths.iter().zip(&opened)).find(|(_, opened)| is_missing(opened));
        let missing = missing.map(|(path, _)| path);
        if let Some(path) = missing
            && let Ok(target) = fs::read_link(path)
        {
            bail!("{path:?}: it is a symlink to {target:?}, which does not exist");
        }
        if opened.iter().all(is_missing) {
            let images = Self::create(paths, options)?;
            paths.iter().for_each(|path| _ = sync_name(path));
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
        if let Some(path) = missing
            && opened.iter().any(Result::is_ok)
        {
            bail!(
                "{path:?}: No such file, and a file system cannot grow by a new image: all its \
                 images are created together"
            );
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

    /// The guest's flushes reach only the host's page cache. On a DAX file system, where the
    /// library's own `sync` has nothing to do, TCG leaves the stores in the CPU's cache.
    pub fn sync(&self) -> Result<()> {
        self.set.media().sync()?;
        Ok((self.files.iter()).try_for_each(|image| image.file().sync_data())?)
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
        for file in &files {
            // A partition is seldom just as large as the image that is copied to it.
            let is_device = file.file().metadata()?.file_type().is_block_device();
            let size = file.size()
                - if is_device {
                    file.size() % ALIGNMENT
                } else {
                    0
                };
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

/// The size of an image that is yet to be made. One that is too large is refused only then.
pub fn new_size(options: &Options) -> u64 {
    options.size.unwrap_or(DEFAULT_SIZE).min(MAX_IMAGE_SIZE)
}

/// The size that the image at `path` has, or will have.
pub fn size(path: &Path, options: &Options) -> u64 {
    let size = fs::metadata(path).and_then(|file| match file.file_type().is_block_device() {
        true => File::open(path)?.seek(SeekFrom::End(0)),
        false => Ok(file.len()),
    });
    size.unwrap_or(new_size(options)).min(MAX_IMAGE_SIZE)
}

/// Makes a new file's name durable. It fails in a directory that may be written but not read.
fn sync_name(path: &Path) -> io::Result<()> {
    File::open(path::absolute(path)?.with_file_name(""))?.sync_all()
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
    let mount = options.mount()?;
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
