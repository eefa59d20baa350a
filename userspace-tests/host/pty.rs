//! `nova-qemu` on a terminal of its own, with a test at the keyboard. Call [`Pty::start`].

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::libc;
use nix::pty::{Winsize, openpty};
use nix::sys::termios::{Termios, tcgetattr};
use nix::unistd::{Pid, setsid};

use crate::machine::{eventually, heed_signals};

const COLUMNS: u16 = 60;
const ROWS: u16 = 200;

pub struct Pty {
    /// A shell that outlasts the runner, since a terminal goes with its session's leader.
    leader: Child,
    keyboard: File,
    screen: vt100::Parser,
    pub original: Termios,
}

impl Pty {
    /// Runs `runner`, then prints `[status N]`.
    pub fn start(runner: Command) -> Self {
        let size = Winsize {
            ws_row: ROWS,
            ws_col: COLUMNS,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        let pty = openpty(&size, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        let original = tcgetattr(&pty.slave).unwrap();

        let mut shell = Command::new("sh");
        shell.args([
            "-c",
            "trap : INT QUIT; \"$@\"; echo \"[status $?]\"; exec sleep 600",
            "sh",
        ]);
        shell.arg(runner.get_program()).args(runner.get_args());
        shell.current_dir(runner.get_current_dir().unwrap());
        let end = || pty.slave.try_clone().unwrap();
        shell.stdin(end()).stdout(end()).stderr(end());
        // SAFETY: the closure only makes system calls, and this ioctl takes no pointer.
        unsafe {
            shell.pre_exec(|| {
                setsid()?;
                Ok(nix::Error::result(libc::ioctl(0, libc::TIOCSCTTY, 0)).map(drop)?)
            });
        }
        let (leader, keyboard) = (heed_signals(&mut shell).spawn().unwrap(), pty.master.into());
        Self {
            leader,
            keyboard,
            screen: vt100::Parser::new(ROWS, COLUMNS, 0),
            original,
        }
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits until the screen ends with `text`, and returns all of it.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> String {
        let mut buffer = [0; 4096];
        eventually(&format!("the screen ends with {text:?}"), || {
            while let Ok(length @ 1..) = self.keyboard.read(&mut buffer) {
                self.screen.process(&buffer[..length]);
            }
            self.shown().ends_with(text)
        });
        self.shown()
    }

    fn shown(&self) -> String {
        let rows = self
            .screen
            .screen()
            .rows(0, COLUMNS)
            .map(|row| row.trim_end().to_owned());
        Vec::from_iter(rows).join("\n").trim_end().into()
    }

    pub fn settings(&self) -> Termios {
        tcgetattr(&self.keyboard).unwrap()
    }

    pub fn runner(&self) -> Pid {
        crate::machine::child_of(Pid::from_raw(self.leader.id() as i32), "nova-qemu")
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the screen\n{}", self.shown());
        }
        // The terminal then hangs up on the runner, if that is still there.
        _ = self.leader.kill();
        _ = self.leader.wait();
    }
}
