//! What all the service's threads share, and the steps that need it to themselves: mounting,
//! rolling back and unmounting.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use nova::{Credentials, FileSystem, FormatOptions, MountOptions, Platform, Protection};
use nova_protocol::{MOUNT_POINT, SCRATCH_POINT};
use runtime::capability::Capability;
use runtime::scheme::Socket;
use runtime::sync::Mutex;
use runtime::{env, system};

use crate::background::{self, Chores};
use crate::calls::TraceInTransit;
use crate::failure::Result;
use crate::handles::{Handles, open_files};
use crate::hardware::Nvdimms;
use crate::locks::Locks;
use crate::mapped_files::MappedFiles;
use crate::platform::{Grants, Guest};
use crate::programs::Programs;
use crate::quota::{Quota, Quotas};
use crate::receipts::Receipts;
use crate::seats::{AllSeats, Seats};
use crate::{kill_point, lasting};

pub struct Service {
    pub socket: &'static Socket,
    /// The background threads have the first seats, and the workers the rest.
    pub fs: Seats<FileSystem>,
    pub handles: Handles,
    pub receipts: Receipts,
    pub mapped: MappedFiles,
    pub locks: Locks,
    pub programs: Programs,
    /// The requests that are parked until a lock is free or a scrub is done.
    pub waiting: Mutex<Quota>,
    pub grants: Arc<Grants>,
    pub chores: Arc<Chores>,
    pub machine_checks: AtomicU64,
    pub restarts: u64,
    /// Whether the mount has `counters` or `trace`.
    pub is_measured: bool,
    /// The requests whose client waited for an answer. Counted only if `is_measured`.
    pub round_trips: AtomicU64,
    pub trace: Mutex<Option<TraceInTransit>>,
}

impl Service {
    /// Mounts with what init passed, and takes over from the last instance if there was one.
    /// An error is one line for people.
    pub fn mount(socket: &'static Socket, workers: usize) -> Result<Self, String> {
        let state = Capability::take("state").ok_or("the service was given no state")?;
        let lasting = lasting::map(&state).map_err(|error| format!("no state memory: {error}"))?;
        let restarts = lasting.header.starts.fetch_add(1, Relaxed);
        let options = String::from_utf8_lossy(env::args().nth(1).unwrap_or_default());
        let mut options = options
            .parse::<MountOptions>()
            .map_err(|error| error.to_string())?;

        let nvdimms = Nvdimms::map(options.write_protect)?;
        let media = nvdimms.set.media();
        #[cfg(feature = "sabotage")]
        let media = crate::sabotage::Watched::around(media, lasting);
        let receipts = Receipts::new(lasting);
        receipts.settle(&*media, was_told("after-crash"));

        let (grants, chores) = (
            Arc::new(Grants { socket, nvdimms }),
            Arc::<Chores>::default(),
        );
        options.mount_point = if was_told("format") {
            SCRATCH_POINT.into()
        } else {
            MOUNT_POINT.into()
        };
        options.nested = was_told("nested");
        options.mapper = Some(grants.clone());
        let platform = Arc::new(Guest {
            chores: chores.clone(),
            receipts,
            is_scratch: was_told("format"),
        });
        if options.dram > Some(platform.dram_budget()) {
            return Err("dram= may be at most five eighths of the machine's memory".into());
        }

        if was_told("format") && restarts == 0 {
            let mut layout = FormatOptions::default();
            layout.protection = Protection::None;
            nova::format(media.clone(), platform.clone(), &layout)
                .map_err(|error| error.to_string())?;
        }
        // Files that have no name are held until their handles have found them again.
        let (fs, _nameless) = FileSystem::restart(media, platform, &options, &open_files(lasting))
            .map_err(|error| error.to_string())?;
        let quotas = Quotas::for_ram(system::info().total_memory);
        let handles = Handles::new(lasting, &fs, quotas.handles);
        kill_point!(Mounted);
        Ok(Self {
            socket,
            receipts,
            mapped: MappedFiles::of(&handles, socket, quotas.mappings),
            locks: Locks::new(lasting, quotas.locks),
            programs: Programs::of(&handles),
            waiting: Mutex::new(quotas.waiting),
            handles,
            fs: Seats::new(fs, background::SEATS + workers),
            restarts,
            grants,
            chores,
            machine_checks: AtomicU64::new(0),
            is_measured: options.counters || options.trace,
            round_trips: AtomicU64::new(0),
            trace: Mutex::default(),
        })
    }

    /// Finds every reason to refuse a rollback, and disturbs nobody.
    pub fn check_rollback(
        &self,
        fs: &FileSystem,
        name: &[u8],
        force: bool,
        who: &Credentials,
    ) -> Result<()> {
        fs.check_rollback(name, force, who)?;
        match self.handles.any_file() {
            true => Err(nova::Error::Busy("files are open").into()),
            false => Ok(()),
        }
    }

    /// Every process holds a directory open, so those are let go and found again afterwards.
    pub fn rollback(
        &self,
        seats: &mut AllSeats<FileSystem>,
        name: &[u8],
        force: bool,
        who: &Credentials,
    ) -> Result<()> {
        // Others have run since the last check, and a removed directory cannot be found again.
        self.check_rollback(seats.get(), name, force, who)?;
        seats.with_mut(|fs| {
            self.handles.release_directories();
            let outcome = fs.rollback(name, force, who);
            self.handles.find_directories(fs);
            // The library's counts start again too.
            Ok(outcome.map(|()| self.round_trips.store(0, Relaxed))?)
        })
    }

    /// Ends every mapping and handle, and unmounts. Nothing runs while the seats are held.
    pub fn unmount(&self, seats: &mut AllSeats<FileSystem>) -> Result<()> {
        let fs = seats.remove();
        let unmapped = self.mapped.end_all(&fs, &self.grants);
        self.handles.release_all();
        fs.unmount()?;
        unmapped
    }
}

/// Whether `word` is among the arguments that follow the mount options.
fn was_told(word: &str) -> bool {
    env::args().skip(2).any(|given| given == word.as_bytes())
}
