//! `novafs mount`: serves an image through FUSE until it is unmounted or a signal arrives.

mod adapter;
mod caller;
mod convert;
mod reclaim;
mod reply;
mod state;
mod write_back;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use nova::{FileSystem, Image, MountOptions};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::geteuid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::image::Files;
use crate::show;
use caller::Checks;
use reclaim::Reclaimer;
use state::Served;

/// More threads than this only wait for each other in the kernel.
const MAX_THREADS: usize = 8;

/// Serve an image as a directory through FUSE, until it is unmounted or interrupted
#[derive(clap::Args)]
#[command(after_help = "Example:\n  novafs mount nova.img /mnt/nova")]
pub struct Mount {
    #[command(flatten)]
    image: Files,
    /// The directory to mount it on
    dir: PathBuf,
    /// A list of: relaxed (overwrite in place, not atomically), noatime, and slower media
    #[arg(long, value_name = "LIST")]
    mount_options: Option<MountOptions>,
    /// Never change the image file
    #[arg(long)]
    read_only: bool,
    /// Act as the superuser inside the image, as the guest's shell does. Only you can use the mount
    #[arg(long)]
    as_root: bool,
    /// Turn off the kernel's permission checks, so that tests meet the library's own. Nothing then
    /// guards FIFOs and sockets, which the kernel opens without asking.
    #[arg(long, hide = true)]
    no_kernel_checks: bool,
}

impl Mount {
    pub fn run(self) -> Result<()> {
        self.check_directory()
            .with_context(|| show::path(&self.dir))?;
        let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        let reclaimer = Arc::new(Reclaimer::default());
        let fs = Arc::new(self.open(reclaimer.clone())?);
        let served = reclaimer.run_during(&fs, || self.serve(fs.clone(), signals));
        let fs = Arc::into_inner(fs).context("a FUSE thread failed; the image will recover")?;
        fs.unmount().with_context(|| self.image.to_string())?;
        served.with_context(|| format!("cannot mount on {}", show::path(&self.dir)))
    }

    fn check_directory(&self) -> Result<()> {
        ensure!(self.dir.metadata()?.is_dir(), nova::Error::NotADirectory);
        Ok(())
    }

    fn open(&self, platform: Arc<Reclaimer>) -> Result<FileSystem> {
        let mut options = self.mount_options.clone().unwrap_or_default();
        ensure!(
            !options.write_protect,
            "write-protect guards the guest's NVDIMM, and cannot guard an image file"
        );
        ensure!(
            !options.counters && !options.trace,
            "counters and trace are read in the guest's shell, and a FUSE mount cannot show them"
        );
        options.read_only = self.read_only;
        let devices = self.image.open(!self.read_only)?;
        self.image.mount(&devices, platform, &options)
    }

    fn serve(&self, fs: Arc<FileSystem>, signals: Signals) -> Result<()> {
        let (write_back, worker) = write_back::queue();
        let served = Served::new(fs.clone(), self.checks(), write_back)?;
        let mut session = Session::new(served, &self.dir, &self.config())?;
        self.explain_foreign_owner(&fs);
        if let Err(error) = self.hand_over_once_unmounted(session.as_fd()) {
            show::error(&anyhow!(error).context("other commands will not wait for this to end"));
        }
        let kernel = session.notifier();
        let (unmounter, watcher) = (session.unmount_callable(), signals.handle());
        thread::scope(|scope| {
            scope.spawn(|| unmount_on_signal(signals, unmounter, &fs));
            scope.spawn(|| worker.run(&kernel));
            let outcome = session.run();
            watcher.close();
            Ok(outcome?)
        })
    }

    /// The kernel cuts the connection before `umount` returns, so asking it cannot come too early.
    fn hand_over_once_unmounted(&self, connection: BorrowedFd) -> io::Result<()> {
        let connection = Arc::new(connection.try_clone_to_owned()?);
        self.image.paths().try_for_each(|path| {
            let connection = connection.clone();
            Image::hand_over_at_exit(path, move || {
                let mut only_errors = [PollFd::new(&connection, PollFlags::empty())];
                poll(&mut only_errors, Some(&Timespec::default())) == Ok(1)
            })
        })
    }

    fn checks(&self) -> Checks {
        if self.as_root {
            Checks::Nobody
        } else if self.no_kernel_checks {
            Checks::Library
        } else {
            Checks::Kernel
        }
    }

    /// An image from the guest belongs to user 0, so a write would be refused with no word of why.
    fn explain_foreign_owner(&self, fs: &FileSystem) {
        if self.as_root || self.read_only || geteuid().is_root() {
            return;
        }
        let owner = fs.stat(fs.root()).ok().map(|root| root.uid);
        if let Some(owner) = owner.filter(|&owner| owner != geteuid().as_raw()) {
            eprintln!("novafs: user {owner} owns the image's root; --as-root lets you write there");
        }
    }

    fn config(&self) -> Config {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(self.image.to_string()),
            MountOption::Subtype("nova".into()),
            MountOption::NoDev,
            MountOption::NoSuid,
            if self.read_only {
                MountOption::RO
            } else {
                MountOption::RW
            },
        ];
        if self.mount_options.as_ref().is_some_and(|ours| ours.noatime) {
            config.mount_options.push(MountOption::NoAtime);
        }
        if self.checks() == Checks::Kernel {
            config.mount_options.push(MountOption::DefaultPermissions);
        }
        // The superuser's mount is for everyone. FUSE keeps anyone else's to themselves.
        if geteuid().is_root() && !self.as_root {
            config.acl = SessionACL::All;
        }
        let cores = thread::available_parallelism().map_or(1, usize::from);
        config.n_threads = Some(cores.min(MAX_THREADS));
        config
    }
}

/// The first signal detaches the directory, and the session ends when its last file is closed.
/// A second one does not wait for that.
fn unmount_on_signal(mut signals: Signals, mut unmounter: SessionUnmounter, fs: &FileSystem) {
    let mut signals = signals.forever();
    if signals.next().is_none() {
        return;
    }
    eprintln!("novafs: unmounting once all files are closed; interrupt again to stop now");
    if let Err(error) = unmounter.unmount() {
        show::error(&anyhow!(error).context("cannot unmount"));
    }
    if signals.next().is_some() {
        let _no_write_back = write_back::pause();
        let outcome = fs.sync(fs.root()).context("cannot write the image back");
        show::error(&outcome.err().unwrap_or(anyhow!("stopped with files open")));
        std::process::exit(1);
    }
}
