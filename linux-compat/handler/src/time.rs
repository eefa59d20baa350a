//! Clocks, sleeping and the interval timer.
//!
//! The kernel keeps no account of CPU time, so the clocks for that count the time since the process began.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use linux_raw_sys::general::*;
use runtime::time::{Duration, Instant, wall_clock};

use crate::calls::unsupported;
use crate::cpu::user::{Data, User, data};
use crate::errno::*;
use crate::signal;
use crate::task::server;

/// The unit of `times`.
pub const TICKS_PER_SECOND: u32 = 100;

/// When the process began, in nanoseconds since the boot.
static BEGAN: AtomicU64 = AtomicU64::new(0);

/// Seconds, and parts of which a second has `PARTS`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Time<const PARTS: u32>(i64, i64);

pub type Timespec = Time<1_000_000_000>;
pub type Timeval = Time<1_000_000>;
data!(Timespec, Timeval);

impl<const PARTS: u32> Time<PARTS> {
    const NANOSECONDS: u32 = 1_000_000_000 / PARTS;

    pub fn duration(self) -> Result<Duration> {
        require(self.0 >= 0 && (0..PARTS.into()).contains(&self.1), EINVAL)?;
        Ok(Duration::new(
            self.0 as u64,
            self.1 as u32 * Self::NANOSECONDS,
        ))
    }
}

impl<const PARTS: u32> From<Duration> for Time<PARTS> {
    #[inline]
    fn from(time: Duration) -> Self {
        Self(
            time.as_secs() as i64,
            (time.subsec_nanos() / Self::NANOSECONDS).into(),
        )
    }
}

/// The wall time at the boot.
pub fn boot_time() -> Duration {
    static BOOT_TIME: AtomicU64 = AtomicU64::new(0);
    if BOOT_TIME.load(Relaxed) == 0 {
        BOOT_TIME.store(runtime::system::info().clock.boot_time, Relaxed);
    }
    Duration::from_nanos(BOOT_TIME.load(Relaxed))
}

pub fn restart_process_clock() {
    BEGAN.store(Instant::now().as_nanos(), Relaxed);
}

fn process_time() -> Duration {
    Duration::from_nanos(
        Instant::now()
            .as_nanos()
            .saturating_sub(BEGAN.load(Relaxed)),
    )
}

#[inline]
fn now(clock: i32) -> Result<Duration> {
    match clock as u32 {
        CLOCK_MONOTONIC | CLOCK_MONOTONIC_RAW | CLOCK_MONOTONIC_COARSE | CLOCK_BOOTTIME => {
            Ok(Instant::BOOT.elapsed())
        }
        CLOCK_REALTIME | CLOCK_REALTIME_COARSE => Ok(wall_clock()),
        CLOCK_PROCESS_CPUTIME_ID | CLOCK_THREAD_CPUTIME_ID => Ok(process_time()),
        _ => Err(EINVAL),
    }
}

/// The moment when the wall clock, or else the monotonic one, reads `time`.
pub fn instant(clock: u32, time: Duration) -> Instant {
    Instant::BOOT
        + if clock == CLOCK_REALTIME {
            time.saturating_sub(boot_time())
        } else {
            time
        }
}

pub fn clock_gettime(clock: i32, out: User<Timespec>) -> Result {
    out.write(&now(clock)?.into())
}

pub fn clock_getres(clock: i32, out: User<Timespec>) -> Result {
    now(clock).and_then(|_| out.write_optional(&Time(0, 1)))
}

pub fn gettimeofday(out: User<Timeval>, zone: User<[i32; 2]>) -> Result {
    out.write_optional(&wall_clock().into())?;
    zone.write_optional(&[0; 2])
}

pub fn time(out: User<u64>) -> Result<u64> {
    let seconds = wall_clock().as_secs();
    out.write_optional(&seconds).map(|()| seconds)
}

pub fn clock_nanosleep(
    clock: i32,
    flags: u32,
    time: User<Timespec>,
    left: User<Timespec>,
) -> Result {
    require(
        matches!(
            clock as u32,
            CLOCK_REALTIME | CLOCK_MONOTONIC | CLOCK_BOOTTIME
        ),
        EINVAL,
    )?;
    let time = time.read()?.duration()?;
    if flags & TIMER_ABSTIME != 0 {
        return signal::sleep(Some(instant(clock as u32, time)));
    }
    let deadline = Instant::now() + time;
    signal::sleep(Some(deadline)).or_else(|error| {
        left.write_optional(&(deadline - Instant::now()).into())
            .and(Err(error))
    })
}

pub fn alarm(seconds: u32) -> Result<u64> {
    let (left, _) = server().set_timer(Duration::from_secs(seconds.into()), Duration::ZERO)?;
    Ok(if left.is_zero() {
        0
    } else {
        (left + Duration::from_millis(500)).as_secs().max(1)
    })
}

fn check_timer(timer: u32) -> Result {
    if timer == ITIMER_REAL {
        Ok(())
    } else {
        Err(unsupported("interval timer", timer, EINVAL))
    }
}

pub fn getitimer(timer: u32, out: User<[Timeval; 2]>) -> Result {
    check_timer(timer)?;
    let (left, interval) = server().timer()?;
    out.write(&[interval.into(), left.into()])
}

pub fn setitimer(timer: u32, new: User<[Timeval; 2]>, old: User<[Timeval; 2]>) -> Result {
    check_timer(timer)?;
    let [interval, value] = new.read_optional()?.unwrap_or(Data::zeroed());
    let (left, interval) = server().set_timer(value.duration()?, interval.duration()?)?;
    old.write_optional(&[interval.into(), left.into()])
}

pub fn getrusage(who: i32, out: User<rusage>) -> Result {
    require(
        (RUSAGE_CHILDREN..=RUSAGE_THREAD as i32).contains(&who),
        EINVAL,
    )?;
    let mut usage = rusage::zeroed();
    if who != RUSAGE_CHILDREN {
        let info = runtime::process::info();
        Time(usage.ru_utime.tv_sec, usage.ru_utime.tv_usec) = Timeval::from(process_time());
        (usage.ru_maxrss, usage.ru_minflt) = ((info.memory >> 10) as i64, info.faults as i64);
    }
    out.write(&usage)
}

pub fn times(out: User<[u64; 4]>) -> Result<u64> {
    let ticks = |time: Duration| (time * TICKS_PER_SECOND).as_secs();
    out.write_optional(&[ticks(process_time()), 0, 0, 0])?;
    Ok(ticks(Instant::BOOT.elapsed()))
}
