//! Passing descriptors between a client and a daemon: `SYS_CALL` with `CallFlags::FD`.

use abi::error::{EBADF, EINVAL};
use abi::flag::{CallFlags, SchemeSocketCall};
use abi::scheme::{MAX_PASSED_FDS, Opcode};
use abi::{Plain, Result};
use alloc::vec::Vec;

use super::files;
use crate::file::{File, Reservation};
use crate::memory::user::UserSlice;
use crate::{ensure, fail};

/// The payload lists the descriptors to send, or the numbers for those to be received.
pub fn call(fd: usize, payload: UserSlice, flags: CallFlags, words: [u64; 3]) -> Result<usize> {
    let mut numbers = [0usize; MAX_PASSED_FDS];
    ensure(
        payload.len() <= size_of_val(&numbers) && payload.len().is_multiple_of(size_of::<usize>()),
        EINVAL,
    )?;
    payload.read(numbers.as_bytes_mut())?;
    let numbers = &numbers[..payload.len() / size_of::<usize>()];
    let (count, tag) = (numbers.len(), words[1] as u32);
    let sends = flags.contains(CallFlags::WRITE);
    ensure(sends != flags.contains(CallFlags::READ), EINVAL)?;

    match (files().get(fd)?, sends) {
        (File::Handle(handle), true) => {
            let mut request = handle.request(Opcode::Sendfd as u8)?;
            request.attach_files(collect(numbers, flags)?);
            request.ask([handle.number, 0, words[0], count as u64, 0, 0], &handle)
        }
        (File::Handle(handle), false) => {
            let places = reserve(numbers)?;
            let args = [handle.number, 0, count as u64, words[0], words[1], 0];
            let received =
                handle
                    .request(Opcode::Recvfd as u8)?
                    .send(args, &handle, |_, answer| {
                        answer.result().map(|_| core::mem::take(&mut answer.files))
                    })?;
            install(places, received, payload)
        }
        (File::Socket(socket), true) if words[0] == SchemeSocketCall::MoveFd as u64 => socket
            .give_files(tag, collect(numbers, flags)?)
            .map(|()| count),
        (File::Socket(socket), false) if words[0] == SchemeSocketCall::ObtainFd as u64 => {
            install(reserve(numbers)?, socket.files_of(tag)?, payload)
        }
        (File::Socket(_), _) => fail(EINVAL),
        _ => fail(EBADF),
    }
}

/// The caller's files with these numbers. Unless they are cloned, it loses all of them or none.
fn collect(numbers: &[usize], flags: CallFlags) -> Result<Vec<File>> {
    let collected = numbers
        .iter()
        .map(|&fd| files().get(fd))
        .collect::<Result<_>>()?;
    if !flags.contains(CallFlags::FD_CLONE) {
        numbers.iter().for_each(|&fd| drop(files().remove(fd)));
    }
    Ok(collected)
}

fn reserve(numbers: &[usize]) -> Result<Vec<Reservation<'static>>> {
    numbers.iter().map(|&fd| files().reserve(fd)).collect()
}

/// Stores the new descriptors' numbers in `payload`, and returns how many there are.
fn install(places: Vec<Reservation>, received: Vec<File>, payload: UserSlice) -> Result<usize> {
    let count = places.len().min(received.len());
    let numbers: Vec<u8> = places[..count]
        .iter()
        .flat_map(|place| place.fd().to_ne_bytes())
        .collect();
    payload.part(0, numbers.len()).write(&numbers)?;
    places
        .into_iter()
        .zip(received)
        .for_each(|(place, file)| _ = place.fill(file));
    Ok(count)
}
