//! What all the service's threads share, and the steps that need it to themselves: mounting,
//! rolling back and unmounting.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;

use nova::{Credentials, FileSystem, MountOptions};
use runtime::capability::Capability;
use runtime::env;
use runtime::scheme::Socket;

use crate::background::{self, Chores};
use crate::calls::MappedFiles;
use crate::failure::Result;
use crate::handles::Handles;
use crate::platform::{Grants, Guest};
use crate::seats::{AllSeats, Seats};
use crate::{hardware, lasting};

pub struct Service {
    pub socket: &'static Socket,
    /// The background threads have the first seats, and the workers the rest.
    pub fs: Seats<FileSystem>,
    pub handles: Handles,
    pub mapped: MappedFiles,
    pub grants: Arc<Grants>,
    pub chores: Arc<Chores>,
    pub machine_checks: AtomicU64,
}

impl Service {
    /// Mounts with what init passed. An error is one line for people.
    pub fn mount(socket: &'static Socket, workers: usize) -> Result<Self, String> {
        let take = |name| Capability::take(name).ok_or(format!("the service was given no {name}"));
        let (nvdimm, state) = (take("nvdimm")?, take("state")?);
        let records = lasting::map(&state).map_err(|error| format!("no state memory: {error}"))?;
        let options = String::from_utf8_lossy(env::args().nth(1).unwrap_or_default());
        let mut options = options
            .parse::<MountOptions>()
            .map_err(|error| error.to_string())?;

        let media = Arc::new(hardware::map_nvdimm(&nvdimm, options.write_protect)?);
        let (grants, chores) = (
            Arc::new(Grants { socket, nvdimm }),
            Arc::<Chores>::default(),
        );
        options.mapper = Some(grants.clone());
        let platform = Arc::new(Guest {
            chores: chores.clone(),
        });
        let fs = FileSystem::mount(media, platform, &options).map_err(|error| error.to_string())?;
        Ok(Self {
            socket,
            handles: Handles::new(records, fs.root()),
            fs: Seats::new(fs, background::THREADS + workers),
            mapped: MappedFiles::default(),
            grants,
            chores,
            machine_checks: AtomicU64::new(0),
        })
    }

    /// Every process holds a directory open, so those are let go and found again afterwards.
    pub fn rollback(&self, name: &[u8], force: bool, who: &Credentials) -> Result<()> {
        self.fs.take_all().with_mut(|fs| {
            self.handles.release_directories();
            let outcome = fs.rollback(name, force, who);
            self.handles.find_directories(fs);
            Ok(outcome?)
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
