//! System calls, faults and interruptions of foreign code go to a handler in its own process.

use core::arch::{asm, naked_asm};
use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::number::{GS_BASE, SYS_REFLECT, SYS_SET_BASE};
use runtime::abi::process::{RawStatus, Upcall};
use runtime::memory::MapFlags;

use super::*;

suite! {
    tests: [foreign_calls_faults_and_interruptions_reach_the_handler],
}

/// Three routines, 8 bytes apart: `syscall; ret`, then `mov al, [rdi]`, then a jump to itself.
const FOREIGN_CODE: [u8; 18] = *b"\x0f\x05\xc3_____\x8a\x07______\xeb\xfe";

/// Answers a call with its number plus its first argument.
#[unsafe(naked)]
extern "C" fn on_call() {
    naked_asm!("add rax, rdi", "jmp rcx")
}

/// Makes the foreign routine return.
#[unsafe(naked)]
extern "C" fn on_upcall() {
    naked_asm!("ret")
}

fn foreign_calls_faults_and_interruptions_reach_the_handler() {
    static BLOCK: [AtomicUsize; 5] = [const { AtomicUsize::new(0) }; _];
    let code = Mapping::anonymous(PAGE_SIZE).unwrap();
    code.write(0, &FOREIGN_CODE);
    code.protect(0..PAGE_SIZE, MapFlags::PROT_READ | MapFlags::PROT_EXEC)
        .unwrap();
    let start = code.as_ptr() as usize;
    let entries = [
        on_call as *const () as usize,
        on_upcall as *const () as usize,
    ];
    // SAFETY: all of this program's own code lies below the foreign page, and the block is static.
    unsafe {
        syscall(SYS_SET_BASE, [GS_BASE, BLOCK.as_ptr() as usize]).unwrap();
        syscall(SYS_REFLECT, [0, start - 1, entries[0], entries[1]]).unwrap();
    }
    let run = |routine: usize| {
        let result: usize;
        // SAFETY: each routine returns, by itself or through `on_upcall`.
        unsafe {
            asm!("call {}", in(reg) start + 8 * routine, inout("rax") 40usize => result, in("rdi") 2, clobber_abi("C"))
        };
        result
    };
    let last_upcall = || {
        (
            BLOCK[1].load(SeqCst),
            [2, 3, 4].map(|at| BLOCK[at].load(SeqCst)),
        )
    };

    assert_eq!(run(0), 42);
    join(fork(|| assert_eq!(run(0), 42)));
    run(1);
    assert_eq!(
        last_upcall(),
        (
            start + 8,
            RawStatus::from(ExitStatus::BadAccess { address: 2 })
        )
    );
    let id = thread::id();
    thread::scope(|scope| {
        scope.spawn(|| thread::interrupt(id).unwrap()).unwrap();
        run(2);
    });
    assert_eq!(last_upcall(), (start + 16, Upcall::INTERRUPTED));
}
