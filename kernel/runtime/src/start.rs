//! How a program begins and ends: the entry point, [`main!`](crate::main), and panics.

use core::arch::naked_asm;
use core::fmt::Display;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicBool, Ordering};

use crate::{env, eprintln, log, process, system, thread};

/// The exit code after a panic.
const PANICKED: u8 = 101;

/// Names the program's main function, which returns a [`Termination`].
#[macro_export]
macro_rules! main {
    ($main:path) => {
        const _: () = {
            #[unsafe(no_mangle)]
            fn runtime_main() -> u8 {
                $crate::Termination::report($main())
            }
        };
    };
}

/// What a main function may return.
pub trait Termination {
    /// Gives the exit code, after printing any error.
    fn report(self) -> u8;
}

impl Termination for () {
    fn report(self) -> u8 {
        0
    }
}

impl Termination for u8 {
    fn report(self) -> u8 {
        self
    }
}

impl<T: Termination, E: Display> Termination for Result<T, E> {
    fn report(self) -> u8 {
        self.map_or_else(
            |error| {
                eprintln!("{}: {error}", process::info().name);
                1
            },
            T::report,
        )
    }
}

unsafe extern "Rust" {
    safe fn runtime_main() -> u8;
}

#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    // By this empty note, `nova-qemu exec` tells a native program from one for Linux.
    naked_asm!(
        "call {}",
        ".pushsection .note.nova, \"a\", @note",
        ".balign 4; .long 5, 0, 0; .asciz \"NOVA\"; .balign 4",
        ".popsection",
        sym start,
    )
}

extern "C" fn start(block: *const u8, len: usize) -> ! {
    if system::has_avx() {
        // SAFETY: just checked, and the kernel sets all CPUs up alike.
        unsafe { bare::use_avx() };
    }
    system::remember();
    thread::adopt_main();
    // SAFETY: the kernel put the start block above the stack, where nothing overwrites it.
    env::remember(unsafe { core::slice::from_raw_parts(block, len) });
    process::exit(runtime_main())
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    static PANICKING: AtomicBool = AtomicBool::new(false);
    // The log comes first: standard error may be missing, or be served by this very process.
    log!("{info}");
    if !PANICKING.swap(true, Ordering::Relaxed) {
        eprintln!("{}: {info}", process::info().name);
    }
    process::exit(PANICKED)
}
