//! The program's registers while the handler runs. Whatever is stored here, it resumes with.

use core::arch::asm;

use crate::errno::Errno;

/// The flags that a program may set: the arithmetic ones, and the direction.
const PROGRAM_FLAGS: usize = 0xcd5;
const INTERRUPTS_ON: usize = 0x202;

/// The general registers, in the order of Linux's `sigcontext`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Registers {
    pub r8: usize,
    pub r9: usize,
    pub r10: usize,
    r11_to_r15: [usize; 5],
    pub rdi: usize,
    pub rsi: usize,
    rbp: usize,
    rbx: usize,
    pub rdx: usize,
    pub rax: usize,
    rcx: usize,
}

/// What XSAVE or FXSAVE stores: the x87, SSE and AVX registers.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Vectors([u32; 208]);

impl Vectors {
    const MXCSR: usize = 6;
    const HEADER: usize = 128;

    /// As a program, or a signal handler, first finds them.
    pub const CLEAN: Self = {
        let mut words = [0; _];
        (words[0], words[Self::MXCSR]) = (0x37f, 0x1f80);
        Self(words)
    };

    /// Clears the bits that would make restoring them fault.
    pub fn sanitized(mut self) -> Self {
        self.0[Self::MXCSR] &= 0xffff;
        self.0[Self::HEADER] &= 0b111;
        self.0[Self::HEADER + 1..Self::HEADER + 16].fill(0);
        self
    }
}

/// `entry.s` fills and empties this. From `rip` to `ss` it is what `iretq` takes.
#[derive(Clone)]
#[repr(C)]
pub struct Frame {
    pub registers: Registers,
    pub rip: usize,
    cs: usize,
    flags: usize,
    pub rsp: usize,
    ss: usize,
    pub vectors: Vectors,
}

impl Frame {
    /// The state in which a program starts.
    pub fn new(rip: usize, rsp: usize) -> Self {
        let (cs, ss);
        // SAFETY: it only reads two selectors.
        unsafe {
            asm!("mov {}, cs", "mov {}, ss", out(reg) cs, out(reg) ss, options(nomem, nostack))
        };
        let (registers, vectors) = (Registers::default(), Vectors::CLEAN);
        Self {
            registers,
            rip,
            cs,
            flags: INTERRUPTS_ON,
            rsp,
            ss,
            vectors,
        }
    }

    /// Argument `index` of a system call.
    #[inline(always)]
    pub fn argument(&self, index: usize) -> usize {
        let Registers {
            rdi,
            rsi,
            rdx,
            r10,
            r8,
            r9,
            ..
        } = self.registers;
        [rdi, rsi, rdx, r10, r8, r9][index]
    }

    pub fn jump(&mut self, rip: usize, rsp: usize) {
        (self.rip, self.rsp) = (rip, rsp);
    }

    /// Makes `error` the result of a system call.
    #[inline]
    pub fn fail(&mut self, error: Errno) {
        self.registers.rax = (error.0 as usize).wrapping_neg();
    }

    pub fn flags(&self) -> usize {
        self.flags
    }

    pub fn set_flags(&mut self, flags: usize) {
        self.flags = flags & PROGRAM_FLAGS | INTERRUPTS_ON;
    }
}
