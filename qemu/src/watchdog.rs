//! Kills a QEMU that has paused its guest. Keep a [`Watchdog`] for as long as QEMU runs.
//!
//! When KVM cannot go on, QEMU does not exit: it waits for someone to look, and only its monitor
//! tells.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

/// Events come only after the first command, so the second asks about the time before.
const COMMANDS: &[u8] = br#"{"execute": "qmp_capabilities"} {"execute": "query-status"}"#;

pub struct Watchdog {
    monitor: Arc<UnixStream>,
    saw_pause: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Watchdog {
    /// `qemu` must not be reaped before this is dropped.
    pub fn start(monitor: UnixStream, qemu: Pid) -> Self {
        let (monitor, saw_pause) = (Arc::new(monitor), Arc::new(AtomicBool::new(false)));
        let (socket, flag) = (monitor.clone(), saw_pause.clone());
        let watch = move || {
            _ = (&*socket).write_all(COMMANDS);
            let mut lines = BufReader::new(&*socket).lines().map_while(Result::ok);
            if lines.any(|line| tells_of_pause(&line)) {
                flag.store(true, SeqCst);
                _ = kill(qemu, Signal::SIGKILL);
            }
        };
        Self {
            monitor,
            saw_pause,
            thread: Some(thread::spawn(watch)),
        }
    }

    pub fn saw_pause(&self) -> bool {
        self.saw_pause.load(SeqCst)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        _ = self.monitor.shutdown(Shutdown::Both);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

fn tells_of_pause(line: &str) -> bool {
    let message: Value = serde_json::from_str(line).unwrap_or_default();
    message["event"] == "STOP" || message["return"]["running"] == false
}
