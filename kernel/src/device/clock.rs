//! The time, in nanoseconds since boot: the time-stamp counter, at the rate that KVM states or
//! else calibrated against the HPET.

use abi::time::Clock;
use core::arch::x86_64::_rdtsc;
use spin::Once;

use super::acpi::Firmware;
use super::{Registers, apic, read_port, write_port};
use crate::arch::hypervisor;

pub const SECOND: u64 = 1_000_000_000;
/// The shortest time to calibrate over.
const CALIBRATION: u64 = SECOND / 200;

const HPET_PERIOD: usize = 0x4;
const HPET_CONFIGURATION: usize = 0x10;
const HPET_COUNTER: usize = 0xf0;

struct Calibration {
    clock: Clock,
    /// APIC timer ticks in 2³² ns.
    timer_rate: u64,
}

static CALIBRATED: Once<Calibration> = Once::new();

fn calibration() -> &'static Calibration {
    CALIBRATED.get().expect("the clock starts at boot")
}

pub fn clock() -> Clock {
    calibration().clock
}

pub fn now() -> u64 {
    calibration().clock.monotonic(ticks())
}

fn ticks() -> u64 {
    // SAFETY: it only reads a counter.
    unsafe { _rdtsc() }
}

/// Interrupts this CPU at `deadline`, or sooner if that is beyond the timer's reach.
pub fn set_alarm(deadline: u64) {
    let delay = u128::from(deadline.saturating_sub(now()));
    let ticks = (delay * u128::from(calibration().timer_rate)) >> 32;
    apic::start_timer(u32::try_from(ticks + 1).unwrap_or(u32::MAX));
}

pub fn init(firmware: &Firmware) {
    let hpet = Registers(firmware.hpet);
    hpet.write(HPET_CONFIGURATION, 1);
    let (tick_length, timer_rate) = loop {
        if let Some(rates) = calibrate(hpet) {
            break rates;
        }
    };
    // Calibrating is only good to some parts in 100,000, which is seconds a day. An alarm that comes
    // early is set again, so the timer needs no better.
    let tick_length = hypervisor::kvm_tick_length()
        .filter(|stated| stated.abs_diff(tick_length) < tick_length / 100)
        .unwrap_or(tick_length);
    let clock = Clock {
        first_tick: ticks(),
        tick_length,
        boot_time: wall_seconds() * SECOND,
    };
    CALIBRATED.call_once(|| Calibration { clock, timer_rate });
}

/// Three counters, read at nearly one moment.
struct Sample {
    ticks: u64,
    hpet: u32,
    timer: u32,
}

/// The host may pause this CPU at any point, so the tightest of several tries counts.
fn sample(hpet: Registers) -> Sample {
    let attempt = || {
        let sample = Sample {
            ticks: ticks(),
            hpet: hpet.read(HPET_COUNTER),
            timer: apic::timer_count(),
        };
        (ticks() - sample.ticks, sample)
    };
    let tightest = (1..16)
        .map(|_| attempt())
        .fold(attempt(), |a, b| if a.0 <= b.0 { a } else { b });
    tightest.1
}

/// The length of a tick and the timer's rate, unless the host paused so long that the timer ran out.
fn calibrate(hpet: Registers) -> Option<(u64, u64)> {
    let femtoseconds = u64::from(hpet.read(HPET_PERIOD));
    let between = |from: u32, to: u32| u64::from(to.wrapping_sub(from)) * femtoseconds / 1_000_000;
    apic::start_timer(u32::MAX);
    let first = sample(hpet);
    while between(first.hpet, hpet.read(HPET_COUNTER)) < CALIBRATION {
        // Reading a device is slow in an emulator that counts instructions.
        (0..10_000).for_each(|turn| _ = core::hint::black_box(turn));
    }
    let last = sample(hpet);
    apic::start_timer(0);
    let elapsed = u128::from(between(first.hpet, last.hpet));
    let tick_length = (elapsed << 32) / u128::from(last.ticks - first.ticks);
    let timer_rate = (u128::from(first.timer - last.timer) << 32) / elapsed;
    (last.timer != 0).then_some((tick_length as u64, timer_rate as u64))
}

/// Seconds since 1970, from the real-time clock, which QEMU keeps in UTC and in decimal digits.
fn wall_seconds() -> u64 {
    const UPDATING: u8 = 0x80;
    let register = |index: u8| {
        write_port(0x70, index);
        read_port::<u8>(0x71)
    };
    let read = || {
        while register(0x0a) & UPDATING != 0 {}
        [0x32, 9, 8, 7, 4, 2, 0]
            .map(register)
            .map(|digits| u64::from((digits >> 4) * 10 + (digits & 15)))
    };
    loop {
        let time @ [century, year, month, day, hour, minute, second] = read();
        if time == read() {
            let days = days_since_1970(century * 100 + year, month, day);
            return ((days * 24 + hour) * 60 + minute) * 60 + second;
        }
    }
}

fn days_since_1970(year: u64, month: u64, day: u64) -> u64 {
    // With years that start in March, the leap day comes last.
    let (year, month) = if month > 2 {
        (year, month - 3)
    } else {
        (year - 1, month + 9)
    };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
    days.saturating_sub(719_469)
}
