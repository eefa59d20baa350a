//! Lets whoever finds an image locked wait for a holder that is about to close it.
//!
//! Unmounting FUSE does not wait for the server, so the next command would race with it. The
//! server listens on an abstract socket that is named after the image. It hangs up on a caller at
//! once if it is staying. Otherwise it sends one byte, and hangs up by exiting.

use std::fs::Metadata;
use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;
use std::{format, fs, thread};

use super::Image;

/// How many readers of one image can be waited for.
const MAX_HOLDERS: usize = 16;
/// A holder that is silent for this long has been stopped, and is taken to be staying.
const PATIENCE: Duration = Duration::from_secs(10);

impl Image {
    /// Until this process exits, those who find `path` locked wait for that if `is_leaving`.
    #[doc(hidden)]
    pub fn hand_over_at_exit(
        path: &Path,
        is_leaving: impl Fn() -> bool + Send + 'static,
    ) -> io::Result<()> {
        let listener = addresses(fs::metadata(path)?)
            .find_map(|address| UnixListener::bind_addr(&address).ok())
            .ok_or(io::ErrorKind::AddrInUse)?;
        let answer = move || {
            for mut caller in listener.incoming().map_while(Result::ok) {
                if is_leaving() && caller.write_all(&[0]).is_ok() {
                    core::mem::forget(caller);
                }
            }
        };
        thread::Builder::new().spawn(answer).map(drop)
    }
}

/// Returns once every holder of `image` that was leaving has left.
pub(super) fn wait_for_leavers(image: Metadata) {
    for address in addresses(image) {
        // Any failure means that there is nobody to wait for.
        let _ = UnixStream::connect_addr(&address).and_then(|mut holder| {
            holder.set_read_timeout(Some(PATIENCE))?;
            holder.read_exact(&mut [0])?;
            holder.set_read_timeout(None)?;
            holder.read_exact(&mut [0])
        });
    }
}

fn addresses(image: Metadata) -> impl Iterator<Item = SocketAddr> {
    (0..MAX_HOLDERS).flat_map(move |holder| {
        SocketAddr::from_abstract_name(format!("nova/{}/{}/{holder}", image.dev(), image.ino()))
    })
}
