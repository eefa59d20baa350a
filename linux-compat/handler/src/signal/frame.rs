//! What a signal handler finds on its stack, and the way back from it.

use linux_raw_sys::general::{MINSIGSTKSZ, SA_ONSTACK, SIGSEGV, SS_DISABLE, SS_ONSTACK};

use super::actions::Action;
use super::{Information, set_mask};
use crate::cpu::user::{Data, User, data};
use crate::cpu::{Frame, Registers, Vectors};
use crate::errno::*;
use crate::task::{current, family};

/// The bytes below the stack pointer that a function may be using.
const RED_ZONE: usize = 128;

/// `stack_t`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct AlternateStack {
    start: usize,
    flags: u32,
    padding: u32,
    len: usize,
}

impl AlternateStack {
    pub const NONE: Self = Self {
        start: 0,
        flags: SS_DISABLE,
        padding: 0,
        len: 0,
    };

    /// The calling thread's, with the flags as they are for this stack pointer.
    fn seen_from(pointer: usize) -> Self {
        let stack = current().own.alternate_stack.get();
        let is_inside = pointer.wrapping_sub(stack.start).wrapping_sub(1) < stack.len;
        Self {
            flags: if is_inside { SS_ONSTACK } else { stack.flags },
            ..stack
        }
    }
}

/// The kernel's `ucontext_t`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Context {
    flags_and_link: [usize; 2],
    stack: AlternateStack,
    registers: Registers,
    rsp: usize,
    rip: usize,
    flags: usize,
    selectors_and_trap: [usize; 5],
    vectors: User<Vectors>,
    reserved: [usize; 8],
    mask: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Saved {
    return_address: usize,
    context: Context,
    information: Information,
}

data!(AlternateStack, Context, Saved);
const _: () = assert!(size_of::<Context>() == 304 && size_of::<Information>() == 128);

/// Makes `frame` enter the handler, which returns to the state that it had and to `mask`.
pub fn push(frame: &mut Frame, action: &Action, information: &Information, mask: u64) -> Result {
    let stack = AlternateStack::seen_from(frame.rsp);
    let switches = action.has(SA_ONSTACK) && stack.flags == 0;
    let top = if switches {
        stack.start.wrapping_add(stack.len)
    } else {
        frame.rsp.wrapping_sub(RED_ZONE)
    };
    let vectors =
        User::<Vectors>::at(top.wrapping_sub(size_of::<Vectors>()) & !(align_of::<Vectors>() - 1));
    // As after a call: 8 bytes below a multiple of 16.
    let pointer = (vectors.address().wrapping_sub(size_of::<Saved>()) & !15).wrapping_sub(8);
    require(stack.flags != SS_ONSTACK || pointer >= stack.start, EFAULT)?;
    let context = Context {
        stack,
        registers: frame.registers,
        rsp: frame.rsp,
        rip: frame.rip,
        flags: frame.flags(),
        vectors,
        mask,
        ..Data::zeroed()
    };
    crate::memory::stacks::grow_to(pointer);
    vectors.write(&frame.vectors)?;
    User::at(pointer).write(&Saved {
        return_address: action.restorer,
        context,
        information: *information,
    })?;

    frame.jump(action.handler, pointer);
    frame.set_flags(0);
    frame.vectors = Vectors::CLEAN;
    let registers = &mut frame.registers;
    (registers.rax, registers.rdi) = (0, information.number as usize);
    registers.rsi = pointer + core::mem::offset_of!(Saved, information);
    registers.rdx = pointer + core::mem::offset_of!(Saved, context);
    Ok(())
}

pub fn sigreturn(frame: &mut Frame) -> Result<usize> {
    let mut restore = || {
        let context = User::<Context>::at(frame.rsp).read()?;
        frame.vectors = context
            .vectors
            .read_optional()?
            .map_or(Vectors::CLEAN, Vectors::sanitized);
        frame.registers = context.registers;
        frame.jump(context.rip, context.rsp);
        frame.set_flags(context.flags);
        set_mask(context.mask);
        Ok(context.registers.rax)
    };
    restore().map_err(|_: Errno| family::die(SIGSEGV))
}

pub fn sigaltstack(frame: &mut Frame) -> Result<usize> {
    let before = AlternateStack::seen_from(frame.rsp);
    if let Some(new) = User::<AlternateStack>::at(frame.argument(0)).read_optional()? {
        require(before.flags != SS_ONSTACK, EPERM)?;
        current().own.alternate_stack.set(match new.flags {
            SS_DISABLE => AlternateStack::NONE,
            0 | SS_ONSTACK if new.len < MINSIGSTKSZ as usize => return Err(ENOMEM),
            0 | SS_ONSTACK => AlternateStack { flags: 0, ..new },
            _ => return Err(EINVAL),
        });
    }
    User::at(frame.argument(1))
        .write_optional(&before)
        .map(|()| 0)
}
