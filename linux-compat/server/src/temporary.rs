//! `/tmp`: a second instance of the file service, on a range of DRAM. Call [`mount`].

use nova_client::{self as fs, Allocation, File, FileType, Time};
use nova_host_files::{DIRECTORY, Entry, HostFiles, SYMLINK, bundle};
use runtime::abi::{HUGE_PAGE_SIZE, PAGE_SIZE};
use runtime::capability::Capability;
use runtime::io::STDERR;
use runtime::process::Command;
use runtime::scheme::{NewFdFlags, Socket};
use runtime::system;

use crate::bundle::Bundle;

/// The smallest image there can be.
const LEAST_SIZE: u64 = 32 << 20;
/// The memory that `/tmp` leaves alone, for the services of a small machine.
const SPARED: u64 = 32 << 20;
/// What it can hold on any machine, beside the host's files.
const LEAST_ROOM: u64 = 8 << 20;
const WRITE_BITS: u32 = 0o222;

/// Returns its root. It may grow to half of the memory that is not [`SPARED`], and takes only what
/// it has used.
pub fn mount(bundle: &Bundle) -> fs::Result<File> {
    // The mount would hide what the host has brought from its own /tmp.
    let files = HostFiles::new(bundle.entry(bundle::HOST_FILES));
    let brought =
        || (files.entries()).filter_map(|entry| Some((entry.path.strip_prefix(b"/tmp/")?, entry)));
    let needed: usize = brought()
        .map(|(_, entry)| entry.contents.len() + 2 * PAGE_SIZE)
        .sum();
    let size = (system::info().free_memory.saturating_sub(SPARED) / 2)
        .max(LEAST_ROOM + needed as u64)
        .next_multiple_of(HUGE_PAGE_SIZE as u64);
    let media = Capability::create_memory(size.max(LEAST_SIZE))?;
    let (state, socket) = (
        Capability::create_memory(fs::STATE_SIZE)?,
        Socket::create()?,
    );
    Command::new("tmp-service", bundle.entry(bundle::SERVICE))
        .args(["", "format", "nested"])
        .stderr(&STDERR)
        .descriptor("socket", socket.fd())
        .descriptor("state", state.fd())
        .descriptor("nvdimm", media.fd())
        .spawn()?;
    let root = File::from(socket.handle(nova_protocol::ROOT_HANDLE, NewFdFlags::empty())?);
    // With the only socket in the service, its death fails requests that would otherwise wait.
    drop(socket);
    fs::set_permissions(&root, 0o1777)?;
    if size < LEAST_SIZE {
        // Space that is allocated and never written takes no memory.
        let filler = File::options()
            .write(true)
            .temporary(true)
            .open(root.at("."))?;
        filler.allocate(Allocation::Allocate, 0, LEAST_SIZE - size)?;
        core::mem::forget(filler);
    }
    for (path, entry) in brought() {
        copy(&entry, files.contents(&entry), root.at(path))?;
    }
    Ok(root)
}

fn copy(entry: &Entry, contents: &[u8], path: fs::Path) -> fs::Result<()> {
    let permissions = entry.mode & 0o777;
    match entry.file_type() {
        SYMLINK => fs::symlink(contents, path),
        DIRECTORY => fs::mknod(path, FileType::Directory, permissions, 0),
        _ => {
            let options = File::options().write(true).create_new(true);
            let file = options.mode(permissions & !WRITE_BITS).open(path)?;
            file.write_all(contents)?;
            let time = Time::new(entry.mtime, 0);
            fs::set_times(&file, time, time)
        }
    }
}
