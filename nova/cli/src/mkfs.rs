//! `novafs mkfs`. Each file is made under a temporary name and renamed once all are whole, so a
//! failure leaves neither half an image nor a damaged older one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use nova::{Device, DeviceSet, FormatOptions, HostPlatform, Image, ImageInfo, Protection};
use rustix::process::{getegid, geteuid};
use tempfile::{TempDir, TempPath};

use crate::image::Files;
use crate::show;

/// Make an empty image
#[derive(clap::Args)]
#[command(after_help = "Example:
  novafs mkfs nova.img --size 1.5G --protect metadata
  novafs mkfs first.img --device second.img")]
pub struct Mkfs {
    #[command(flatten)]
    image: Files,
    /// Of each file: from 32M to 1T, as 1G, 1.5GiB or bytes; rounded up to 2 MiB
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

/// A draft's name in its scratch directory.
const DRAFT: &str = "image";

/// A new file that does not have its name yet. Dropping it removes it.
struct Draft {
    image: Arc<Image>,
    scratch: TempDir,
    target: PathBuf,
    /// The file that it will replace, locked.
    old: Option<File>,
}

impl Mkfs {
    pub fn run(self) -> Result<()> {
        let (name, info) = (&self.image, self.make()?);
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
        self.image.identities()?;
        let mut drafts: Vec<Draft> = Vec::new();
        for path in self.image.paths() {
            let draft = self.draft(path, &drafts);
            drafts.push(draft.with_context(|| show::path(path))?);
        }
        let info = self.format(&drafts);
        let info = info.with_context(|| self.image.to_string())?;
        for (draft, path) in drafts.iter().zip(self.image.paths()) {
            draft.publish().with_context(|| show::path(path))?;
        }
        Ok(info)
    }

    fn draft(&self, path: &Path, others: &[Draft]) -> Result<Draft> {
        let names_directory = path.as_os_str().as_bytes().ends_with(b"/");
        ensure!(!names_directory, "not a regular file");
        ensure!(path.exists() || !path.is_symlink(), "a symlink to nothing");
        let target = resolve(path)?;
        let is_new = others.iter().all(|other| other.target != target);
        ensure!(is_new, "the file is given twice");
        let old = self.lock_old_file(&target)?;
        let scratch = tempfile::Builder::new()
            .prefix(".novafs-")
            .tempdir_in(directory_of(&target))?;
        // The draft's name would only puzzle the reader of an error.
        let image = Image::create(scratch.path().join(DRAFT), self.size, self.sparse)
            .map_err(|error| anyhow!(error.cause))?;
        Ok(Draft {
            image: Arc::new(image),
            scratch,
            target,
            old,
        })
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

    fn format(&self, drafts: &[Draft]) -> Result<ImageInfo> {
        let mut options = FormatOptions::default();
        options.protection = self.protect;
        options.lanes = self.lanes;
        options.dead_zone = self.dead_zone;
        options.root_uid = geteuid().as_raw();
        options.root_gid = getegid().as_raw();

        let devices = drafts.iter().map(|draft| Device::new(draft.image.clone()));
        let media = DeviceSet::create(devices.collect(), &HostPlatform)?.media();
        nova::format(media.clone(), Arc::new(HostPlatform), &options)?;
        for draft in drafts {
            draft.image.file().sync_all()?;
        }
        Ok(nova::probe(&*media)?)
    }
}

impl Draft {
    fn publish(&self) -> io::Result<()> {
        let draft = self.scratch.path().join(DRAFT);
        if let Some(old) = &self.old {
            let old = old.metadata()?;
            // Only the superuser can give a file away.
            let _ = chown(&draft, Some(old.uid()), Some(old.gid()));
            fs::set_permissions(&draft, old.permissions())?;
            fs::rename(&draft, &self.target)?;
        } else {
            TempPath::try_from_path(draft)?.persist_noclobber(&self.target)?;
        }
        File::open(directory_of(&self.target))?.sync_all()
    }
}

/// The one path, without symlinks, of a file that need not exist.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let name = path.file_name().ok_or(error)?;
        Ok(directory_of(path).canonicalize()?.join(name))
    })
}

fn directory_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|parent| *parent != Path::new(""));
    parent.unwrap_or(Path::new("."))
}
