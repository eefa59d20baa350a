//! What all of init's threads share, and how any of them ends the run. Call [`Machine::start`].

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;

use console::{Console, Device, Handle};
use runtime::abi::boot::{INTERRUPTS, PORTS, SYSTEM};
use runtime::capability::Capability;
use runtime::process::{self, Command};
use runtime::scheme::{NewFdFlags, Socket};
use runtime::{Fd, io, log, system, thread};

use crate::archive::Archive;
use crate::{Doing, FAILED, take};

pub struct Machine {
    pub archive: Archive,
    pub system: Capability,
    console: Socket,
}

impl Machine {
    /// Starts the console driver on its share of `devices`.
    pub fn start(devices: &Capability) -> Result<&'static Self, String> {
        let (archive, system) = (Archive::take()?, take(SYSTEM)?);
        let device =
            Device::find(devices, &take(PORTS)?, &take(INTERRUPTS)?).doing("find the console")?;
        let console = Socket::create().doing("create a scheme")?;
        let mut driver = archive.command("console")?;
        device.pass(&mut driver);
        driver.descriptor(console::SOCKET, console.fd());
        start_driver("console", &driver)?;
        Ok(Box::leak(Box::new(Self {
            archive,
            system,
            console,
        })))
    }

    pub fn open(&self, which: Handle) -> Result<Fd, String> {
        self.console
            .handle(which as u64, NewFdFlags::empty())
            .doing("open the console")
    }

    /// Puts `message` in the log and on standard error.
    pub fn complain(&self, message: &str) {
        log!("{message}");
        if let Ok(stderr) = self.open(Handle::Stderr) {
            io::print_to(&stderr, format_args!("init: {message}\n"));
        }
    }

    /// Ends the run with a complaint.
    pub fn fail(&self, message: &str) -> ! {
        self.complain(message);
        self.power_off(FAILED)
    }

    /// Ends the run, and gives the host `status` to exit with.
    pub fn power_off(&self, status: u8) -> ! {
        let console = Console(self.open(Handle::Owner).expect("the socket is ours"));
        console.report_exit(status).expect("the driver is running");
        panic!("{}", system::power_off(&self.system, status))
    }
}

/// Starts a driver. Should it end, so does init, and the host then shows the log.
pub fn start_driver(name: &'static str, command: &Command) -> Result<(), String> {
    let driver = command.spawn().doing(&format!("start the {name} driver"))?;
    let watch = move || {
        let status = driver.wait().expect("the child is ours");
        log!("the {name} driver ended: {status}");
        process::exit(FAILED);
    };
    thread::spawn(watch).map(drop).doing("start a thread")
}
