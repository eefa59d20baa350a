//! The file service: serves the `nova` library as a scheme. It holds no file system logic.
//!
//! Init starts it with these descriptors: the scheme's `socket`, memory for the `state` that
//! outlasts it, and a capability for each NVDIMM. Its first argument is the mount options. Then a
//! `node=N` for each NVDIMM gives its NUMA node, `after-crash` says that the last instance panicked
//! or faulted, and `format` that the range is scratch memory, to be formatted without protection.
//!
//! A request's way is [`worker`], then [`calls`], then the library.

#![no_std]
#![no_main]
#![deny(unsafe_code)]

extern crate alloc;

mod background;
mod calls;
mod failure;
mod handles;
#[expect(unsafe_code, reason = "the NVDIMM is raw memory")]
mod hardware;
#[expect(unsafe_code, reason = "the records lie in a raw mapping")]
mod lasting;
mod locks;
mod mapped_files;
mod platform;
mod programs;
mod quota;
mod receipts;
#[cfg(feature = "sabotage")]
#[expect(unsafe_code, reason = "a stray store is one")]
mod sabotage;
mod seats;
mod service;
mod tally;
mod unsynced;
mod worker;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};

use runtime::error::EIO;
use runtime::scheme::Socket;
use runtime::{env, eprintln, system, thread};

use crate::service::Service;

/// Marks a point at which the `sabotage` build can be told to die.
macro_rules! kill_point {
    ($point:ident) => {
        #[cfg(feature = "sabotage")]
        $crate::sabotage::reach($crate::sabotage::Point::$point);
    };
}
use kill_point;

runtime::main!(main);

fn main() -> u8 {
    let Some(socket) = env::take_descriptor("socket") else {
        eprintln!("nova-service: it was given no socket");
        return 1;
    };
    let socket: &Socket = Box::leak(Box::new(socket.into()));
    let why = run(socket).unwrap_or_else(|refusal| refusal);
    eprintln!("{why}");
    // Whoever waits for the mount learns of the failure from its first request.
    if let Ok(request) = socket.next(None, None) {
        _ = socket.send(request.fail(EIO));
    }
    1
}

/// Mounts and serves. An unmount ends the process, so this returns only to say what went wrong.
fn run(socket: &'static Socket) -> Result<String, String> {
    // SAFETY: the library only copies out of a write's bytes, and into a read's.
    #[expect(unsafe_code, reason = "a long buffer is the client's memory")]
    unsafe { socket.borrow_long_buffers() }.map_err(|error| error.to_string())?;
    let workers = system::cpu_count();
    let mounted = Service::mount(socket, workers).map_err(|why| format!("cannot mount: {why}"))?;
    let service: &Service = Box::leak(Box::new(mounted));
    let no_thread = |error| format!("the file service cannot start a thread: {error}");
    thread::spawn(|| background::do_chores(service)).map_err(no_thread)?;
    thread::spawn(|| background::shed_in_shortages(service)).map_err(no_thread)?;
    for device in 0..service.grants.nvdimms.capabilities.len() {
        thread::spawn(move || background::repair_machine_checks(service, device))
            .map_err(no_thread)?;
    }
    for index in 1..workers {
        thread::spawn(move || worker::serve(service, index)).map_err(no_thread)?;
    }
    Ok(format!(
        "the file service lost its socket: {}",
        worker::serve(service, 0)
    ))
}
