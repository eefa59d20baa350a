//! `novafs mkfs`. The image is made under a temporary name and renamed once it is whole, so a
//! failure leaves neither half an image nor a damaged older one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use nova::{FormatOptions, HostPlatform, Image, ImageInfo, Protection};
use rustix::process::{getegid, geteuid};

use crate::show;

/// Make an empty image
#[derive(clap::Args)]
#[command(after_help = "Example:\n  novafs mkfs nova.img --size 1.5G --protect metadata")]
pub struct Mkfs {
    /// The image file to make
    image: PathBuf,
    /// From 32M to 1T, as 1G, 1.5GiB or bytes; rounded up to 2 MiB
    #[arg(long, default_value = "1G", value_parser = nova::parse_size)]
    size: u64,
    /// none, metadata (two copies of it) or full (also checksums and parity for data)
    #[arg(long, value_name = "MODE", default_value_t)]
    protect: Protection,
    /// How many operations can change the file system at once
    #[arg(long, value_name = "N", default_value_t = FormatOptions::default().lanes)]
    lanes: u32,
    /// The least distance between the two copies of any metadata
    #[arg(long, value_name = "SIZE", default_value = "1M", value_parser = nova::parse_size)]
    dead_zone: u64,
    /// Take disk space as it is used, not all at once
    #[arg(long)]
    sparse: bool,
    /// Replace the file, whatever it holds
    #[arg(long)]
    force: bool,
}

impl Mkfs {
    pub fn run(self) -> Result<()> {
        let name = show::path(&self.image);
        let info = self.make().context(name.clone())?;
        let (size, lanes) = (
            show::size(info.size),
            show::count(info.lanes.into(), "lane"),
        );
        Ok(writeln!(
            io::stdout(),
            "{name}: {size}, protection {}, {lanes}",
            info.protection
        )?)
    }

    fn make(&self) -> Result<ImageInfo> {
        let path = self
            .image
            .canonicalize()
            .unwrap_or_else(|_| self.image.clone());
        let old = self.lock_old_file(&path)?;
        let directory = path.parent().filter(|parent| *parent != Path::new(""));
        let directory = directory.unwrap_or(Path::new("."));
        let parent = File::open(directory)?;

        let scratch = tempfile::Builder::new()
            .prefix(".novafs-")
            .tempdir_in(directory)?;
        let draft = scratch.path().join("image");
        let info = self.format(&draft)?;
        if let Some(old) = &old {
            fs::set_permissions(&draft, old.metadata()?.permissions())?;
            fs::rename(&draft, &path)?;
        } else {
            let draft = tempfile::TempPath::try_from_path(draft)?;
            draft
                .persist_noclobber(&path)
                .map_err(|failure| failure.error)?;
        }
        parent.sync_all()?;
        Ok(info)
    }

    /// Locks the file that the image is to replace, if there is one and it may be replaced.
    fn lock_old_file(&self, path: &Path) -> Result<Option<File>> {
        let old = match fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        ensure!(old.is_file(), "not a regular file");
        ensure!(
            self.force || old.len() == 0,
            "the file exists; --force replaces it"
        );
        let file = File::options().write(true).open(path)?;
        file.try_lock()
            .map_err(|_| anyhow!("the image is in use by another process"))?;
        Ok(Some(file))
    }

    fn format(&self, draft: &Path) -> Result<ImageInfo> {
        let mut options = FormatOptions::default();
        options.protection = self.protect;
        options.lanes = self.lanes;
        options.dead_zone = self.dead_zone;
        options.root_uid = geteuid().as_raw();
        options.root_gid = getegid().as_raw();

        // The draft's name would only puzzle the reader of an error.
        let image = Image::create(draft, self.size, self.sparse).map_err(|e| anyhow!(e.cause))?;
        let image = Arc::new(image);
        nova::format(image.clone(), Arc::new(HostPlatform), &options)?;
        image.file().sync_all()?;
        Ok(nova::probe(&*image)?)
    }
}
