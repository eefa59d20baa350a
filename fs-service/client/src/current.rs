//! The current directory: the handle through which a process reaches the file system at all.
//!
//! Init gets the first with [`connect`]. Every other process gets its own from its parent, through
//! [`File::pass_as_current_dir`].

use alloc::{sync::Arc, vec, vec::Vec};
use core::ops::Deref;

use nova_protocol::{MAX_PATH, MOUNT_POINT, ROOT_HANDLE};
use runtime::error::ENODEV;
use runtime::process::Command;
use runtime::scheme::{NewFdFlags, Socket};
use runtime::sync::Mutex;
use runtime::{Fd, env};

use crate::{Access, AsPath, Error, File, Result, access};

/// The name under which a parent passes it.
const DESCRIPTOR: &str = "current-directory";

static CURRENT: Mutex<Option<Arc<File>>> = Mutex::new(None);

/// The handle at which a path starts.
pub(crate) enum Start<'a> {
    Given(&'a File),
    Current(Arc<File>),
}

impl Start<'_> {
    pub fn current() -> Result<Self> {
        current_dir_handle().map(Self::Current)
    }
}

impl Deref for Start<'_> {
    type Target = Fd;

    #[inline]
    fn deref(&self) -> &Fd {
        match self {
            Self::Given(file) => file.fd(),
            Self::Current(file) => file.fd(),
        }
    }
}

/// Makes the root of the scheme on `socket` the current directory. Calls wait until it is served.
pub fn connect(socket: &Socket) -> Result<()> {
    replace(File(socket.handle(ROOT_HANDLE, NewFdFlags::empty())?));
    Ok(())
}

/// The current directory, as an open handle.
pub fn current_dir_handle() -> Result<Arc<File>> {
    let mut current = CURRENT.lock();
    if current.is_none() {
        *current = env::descriptor(DESCRIPTOR).map(|fd| Arc::new(File(fd)));
    }
    current
        .clone()
        .ok_or_else(|| Error::new(ENODEV).because("this process was given no file system"))
}

/// The current directory's path, which starts with [`MOUNT_POINT`].
pub fn current_dir() -> Result<Vec<u8>> {
    let mut path = vec![0; MOUNT_POINT.len() + MAX_PATH];
    let length = Start::current()?.path(&mut path)?;
    path.truncate(length);
    Ok(path)
}

/// Changes the current directory, for every thread.
pub fn set_current_dir(path: impl AsPath) -> Result<()> {
    let directory = File::options().directory(true).open(path)?;
    access(&directory, Access::EXECUTE)?;
    replace(directory);
    Ok(())
}

fn replace(directory: File) {
    let old = CURRENT.lock().replace(Arc::new(directory));
    // Closing is a call, so it comes after the lock is released.
    drop(old);
}

impl File {
    /// Makes this directory the current one of the process that `command` starts. Call it before
    /// `Command::inherit_descriptors`, which passes on the directory that this process started in.
    pub fn pass_as_current_dir<'a>(&'a self, command: &mut Command<'a>) {
        command.descriptor(DESCRIPTOR, self.fd());
    }
}
