//! The `syscall` instruction, for calls that have no wrapper. See `abi::number`.

use core::arch::asm;

use abi::{Plain, Result};

/// Makes system call `number` with up to five arguments.
///
/// # Safety
///
/// The call writes only to memory that the caller may write, and unmaps nothing that is in use.
#[inline(always)]
pub unsafe fn syscall<const N: usize>(number: usize, arguments: [usize; N]) -> Result<usize> {
    const { assert!(N <= 5) };
    let argument = |index| arguments.get(index).copied().unwrap_or(0);
    let result;
    // SAFETY: the kernel clobbers no more than a C function does; the caller answers for the rest.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") argument(0),
            in("rsi") argument(1),
            in("rdx") argument(2),
            in("r10") argument(3),
            in("r8") argument(4),
            clobber_abi("C"),
            options(nostack),
        );
    }
    abi::decode_result(result)
}

/// Makes a call that neither writes to this process's memory nor changes its mappings.
#[inline(always)]
pub(crate) fn command<const N: usize>(number: usize, arguments: [usize; N]) -> Result<usize> {
    // SAFETY: this crate passes only such calls.
    unsafe { syscall(number, arguments) }
}

/// Makes a call that fills in a `T`, whose address `arguments` puts in its place.
pub(crate) fn query<T: Plain, const N: usize>(
    number: usize,
    arguments: impl FnOnce(usize) -> [usize; N],
) -> Result<T> {
    let mut answer = T::zeroed();
    // SAFETY: the call writes only to `answer`, for which any bytes are valid.
    unsafe { syscall(number, arguments(&raw mut answer as usize)) }?;
    Ok(answer)
}
