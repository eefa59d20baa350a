//! `poll` and `select`. Only streams can be unready, so the server does the waiting.

use alloc::vec::Vec;

use linux_raw_sys::general::*;
use nova_linux_client::Poll;
use runtime::time::{Duration, Instant};

use crate::cpu::user::{Data, User};
use crate::errno::*;
use crate::files::{Object, table};
use crate::signal;
use crate::task::server;
use crate::time::{Time, Timespec, Timeval};

const ALWAYS_READY: u32 = POLLIN | POLLOUT | POLLRDNORM | POLLWRNORM;
/// For each set of `select`: the events that it asks for, and those that count as an answer.
const SETS: [(u32, u32); 3] = [
    (POLLIN, POLLIN | POLLHUP | POLLERR),
    (POLLOUT, POLLOUT | POLLERR),
    (POLLPRI, POLLPRI),
];

/// Fills in each entry's `revents`, once some are not zero or the deadline has passed.
fn wait(entries: &mut [pollfd], deadline: Option<Instant>) -> Result {
    let (mut streams, mut asked) = (Vec::new(), Vec::new());
    for (index, entry) in entries.iter_mut().enumerate() {
        let events = u32::from(entry.events as u16);
        entry.revents = match table::get(entry.fd)
            .as_ref()
            .map(|description| &description.object)
        {
            _ if entry.fd < 0 => 0,
            Ok(Object::Stream(stream, _)) => {
                streams.push(Poll {
                    id: stream.id(),
                    events,
                    revents: 0,
                });
                asked.push(index);
                0
            }
            Ok(_) => events & ALWAYS_READY,
            Err(_) => POLLNVAL,
        } as i16;
    }
    let deadline = if entries.iter().any(|entry| entry.revents != 0) {
        Some(Instant::BOOT)
    } else {
        deadline
    };
    if streams.is_empty() {
        return signal::sleep(deadline);
    }
    signal::wait_once(|| Ok(server().poll(&mut streams, deadline)?))?;
    asked
        .into_iter()
        .zip(streams)
        .for_each(|(index, stream)| entries[index].revents = stream.revents as i16);
    Ok(())
}

/// Runs `call` with the deadline that `timeout` gives, and leaves there the time that remains.
fn timed<const PARTS: u32>(
    timeout: User<Time<PARTS>>,
    call: impl FnOnce(Option<Instant>) -> Result<usize>,
) -> Result<usize>
where
    Time<PARTS>: Data,
{
    let deadline = timeout
        .read_optional()?
        .map(Time::duration)
        .transpose()?
        .map(|time| Instant::now() + time);
    let result = call(deadline);
    // It may be in read-only memory.
    deadline.inspect(|&deadline| _ = timeout.write(&(deadline - Instant::now()).into()));
    result
}

/// The deadline of a timeout in milliseconds, which is endless if it is negative.
pub fn after(milliseconds: i32) -> Option<Instant> {
    milliseconds
        .try_into()
        .ok()
        .map(|time| Instant::now() + Duration::from_millis(time))
}

fn poll_until(list: User<pollfd>, count: u32, deadline: Option<Instant>) -> Result<usize> {
    require(count as usize <= table::limit(), EINVAL)?;
    let mut entries = list.read_all(count as usize)?;
    wait(&mut entries, deadline)?;
    list.write_all(&entries)?;
    Ok(entries.iter().filter(|entry| entry.revents != 0).count())
}

pub fn poll(list: User<pollfd>, count: u32, milliseconds: i32) -> Result<usize> {
    poll_until(list, count, after(milliseconds))
}

pub fn ppoll(
    list: User<pollfd>,
    count: u32,
    timeout: User<Timespec>,
    mask: User<u64>,
) -> Result<usize> {
    timed(timeout, |deadline| {
        signal::with_mask(mask, || poll_until(list, count, deadline))
    })
}

fn select_until(count: i32, sets: [User<u8>; 3], deadline: Option<Instant>) -> Result<usize> {
    let count = usize::try_from(count).or(Err(EINVAL))?.min(table::limit());
    let (mut entries, mut owners) = (Vec::new(), Vec::new());
    for (set, (events, _)) in SETS
        .into_iter()
        .enumerate()
        .filter(|&(set, _)| !sets[set].is_null())
    {
        let bits = sets[set].read_all(count.div_ceil(8))?;
        for fd in (0..count).filter(|fd| bits[fd / 8] & 1 << (fd % 8) != 0) {
            table::get(fd as i32)?;
            entries.push(pollfd {
                fd: fd as i32,
                events: events as i16,
                revents: 0,
            });
            owners.push(set);
        }
    }
    wait(&mut entries, deadline)?;
    let (mut answers, mut ready) = ([(); 3].map(|()| alloc::vec![0u8; count.div_ceil(8)]), 0);
    for (entry, set) in entries
        .iter()
        .zip(owners)
        .filter(|&(entry, set)| entry.revents as u32 & SETS[set].1 != 0)
    {
        answers[set][entry.fd as usize / 8] |= 1 << (entry.fd % 8);
        ready += 1;
    }
    let mut given = sets
        .into_iter()
        .zip(answers)
        .filter(|(set, _)| !set.is_null());
    given
        .try_for_each(|(set, answer)| set.write_all(&answer))
        .map(|()| ready)
}

pub fn select(
    count: i32,
    read: User<u8>,
    write: User<u8>,
    except: User<u8>,
    timeout: User<Timeval>,
) -> Result<usize> {
    timed(timeout, |deadline| {
        select_until(count, [read, write, except], deadline)
    })
}

/// `mask` points at the address of the mask.
pub fn pselect(
    count: i32,
    read: User<u8>,
    write: User<u8>,
    except: User<u8>,
    timeout: User<Timespec>,
    mask: User<User<u64>>,
) -> Result<usize> {
    let mask = mask.read_optional()?.unwrap_or(User::NULL);
    timed(timeout, |deadline| {
        signal::with_mask(mask, || {
            select_until(count, [read, write, except], deadline)
        })
    })
}
