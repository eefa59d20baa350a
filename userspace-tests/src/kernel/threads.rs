//! Threads, preemption, futexes and clocks.

use alloc::vec::Vec;
use core::arch::asm;
use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::number::{SYS_CLOCK_GETTIME, SYS_FUTEX, SYS_NANOSLEEP};
use runtime::error::*;
use runtime::flag::{CLOCK_MONOTONIC, CLOCK_REALTIME, FUTEX_WAIT};
use runtime::sync::{Mutex, RwLock};
use runtime::{futex, println, system, time};

use super::*;

suite! {
    tests: [
        a_mutex_loses_no_update,
        spinners_are_preempted_and_keep_their_registers,
        threads_spread_over_every_cpu,
        a_thread_runs_where_it_is_told,
        a_futex_works_across_processes,
        a_futex_wait_ends_for_each_reason,
        an_interruption_outlasts_the_wait_for_a_lock,
        an_interruption_outlasts_a_wait_that_is_woken,
        the_clocks_agree_and_never_go_back,
        an_idle_guest_halts,
    ],
    steps: [print_wall_clock],
}

fn a_mutex_loses_no_update() {
    let total = Mutex::new(0);
    let add = |round| {
        let mut total = total.lock();
        let before = *total;
        if round % 16 == 0 {
            thread::yield_now();
        }
        *total = before + 1;
    };
    thread::scope(|scope| (0..8).for_each(|_| scope.spawn(|| (0..2000).for_each(add)).unwrap()));
    assert_eq!(*total.lock(), 16_000);
}

/// There are more threads than CPUs, and each spins until all have started.
fn spinners_are_preempted_and_keep_their_registers() {
    let (count, started) = (system::cpu_count() as u64 + 3, &AtomicU64::new(0));
    let spinner = move |mark: u64| {
        let (plain, vector): (u64, u64);
        // SAFETY: it touches only the counter and the registers named.
        unsafe {
            asm!(
                "movq xmm7, r9",
                "lock inc qword ptr [{started}]",
                "2: cmp [{started}], {count}",
                "jb 2b",
                "movq {vector}, xmm7",
                started = in(reg) started.as_ptr(),
                count = in(reg) count,
                vector = out(reg) vector,
                inout("r9") mark => plain,
                out("xmm7") _,
            );
        }
        assert_eq!((plain, vector), (mark, mark));
    };
    thread::scope(|scope| {
        (1..=count).for_each(|mark| scope.spawn(move || spinner(mark << 40)).unwrap())
    });
}

fn threads_spread_over_every_cpu() {
    let (seen, all) = (AtomicU64::new(0), (1 << system::cpu_count()) - 1);
    let deadline = Instant::now() + Duration::from_secs(120);
    let wander = || {
        while seen.fetch_or(1 << system::current_cpu(), SeqCst) != all {
            assert!(Instant::now() < deadline, "only CPUs {seen:?} were used");
        }
    };
    thread::scope(|scope| (0..system::cpu_count()).for_each(|_| scope.spawn(wander).unwrap()));
}

fn a_thread_runs_where_it_is_told() {
    for cpu in (0..system::cpu_count()).cycle().take(100) {
        thread::set_affinity(1 << cpu).unwrap();
        nova_client::metadata(".").unwrap();
        assert_eq!(system::current_cpu(), cpu);
        assert_eq!(thread::spawn(system::current_cpu).unwrap().join(), cpu);
    }
    assert_eq!(
        errno(thread::set_affinity(1 << system::cpu_count())),
        EINVAL
    );
}

fn a_futex_works_across_processes() {
    let memory = Capability::create_memory(PAGE_SIZE as u64).unwrap();
    let play = |first: u32| {
        // At another address in each process.
        let mappings: Vec<_> = (0..=first)
            .map(|_| memory.map(READ_WRITE).unwrap())
            .collect();
        let turn = half_word(mappings.last().unwrap(), 0);
        for mine in (first..1000).step_by(2) {
            while turn.load(SeqCst) != mine {
                futex::wait(turn, mine.wrapping_sub(1), None);
            }
            turn.store(mine + 1, SeqCst);
            futex::wake(turn, 1);
        }
    };
    let other = fork(|| play(1));
    play(0);
    join(other);
}

fn a_futex_wait_ends_for_each_reason() {
    let flag = AtomicU32::new(0);
    // SAFETY: the call only reads.
    let wait =
        |address: usize, expected| unsafe { syscall(SYS_FUTEX, [address, FUTEX_WAIT, expected]) };
    let address = flag.as_ptr() as usize;
    assert_eq!(errno(wait(address, 1)), EAGAIN);
    assert_eq!(errno(wait(address + 1, 0)), EINVAL);
    assert_eq!(errno(wait(8, 0)), EFAULT);

    let deadline = Instant::now() + Duration::from_millis(20);
    assert!(!futex::wait(&flag, 0, Some(deadline)));
    assert!(Instant::now() >= deadline);

    let id = thread::id();
    thread::scope(|scope| {
        scope.spawn(|| thread::interrupt(id).unwrap()).unwrap();
        assert_eq!(errno(wait(address, 0)), EINTR);
        scope
            .spawn(|| eventually(|| futex::wake(&flag, 9) == 1))
            .unwrap();
        assert_eq!(wait(address, 0), Ok(0));
    });
    assert_eq!(errno(thread::interrupt(1)), ESRCH);
}

fn take_interruption() -> bool {
    // SAFETY: the call only reads the time.
    let slept = unsafe { syscall(SYS_NANOSLEEP, [[0u64; 2].as_ptr() as usize]) };
    slept.is_err_and(|error| error.errno == EINTR)
}

fn an_interruption_outlasts_the_wait_for_a_lock() {
    fn contend<Guard>(held: Guard, take: impl FnOnce() + Send) {
        let has_started = AtomicU32::new(0);
        let contender = || {
            thread::interrupt(thread::id()).unwrap();
            has_started.store(1, SeqCst);
            take();
            assert!(take_interruption() && !take_interruption());
        };
        thread::scope(|scope| {
            scope.spawn(contender).unwrap();
            eventually(|| has_started.load(SeqCst) == 1);
            thread::sleep(Duration::from_millis(20));
            drop(held);
        });
    }
    let (mutex, shared) = (Mutex::new(()), RwLock::new(()));
    contend(mutex.lock(), || drop(mutex.lock()));
    contend(shared.write(), || drop(shared.read()));
    contend(shared.read(), || drop(shared.write()));
}

fn an_interruption_outlasts_a_wait_that_is_woken() {
    let (id, is_over) = (thread::id(), AtomicU32::new(0));
    let waker = || {
        while is_over.load(SeqCst) == 0 {
            futex::wake(&is_over, 1);
        }
    };
    thread::scope(|scope| {
        scope.spawn(waker).unwrap();
        for _ in 0..20_000 {
            thread::interrupt(id).unwrap();
            // SAFETY: the call only reads.
            let waited = unsafe { syscall(SYS_FUTEX, [is_over.as_ptr() as usize, FUTEX_WAIT, 0]) };
            assert_eq!(take_interruption(), waited.is_ok());
        }
        is_over.store(1, SeqCst);
    });
}

fn the_clocks_agree_and_never_go_back() {
    let ask = |clock| {
        let mut time = [0u64; 2];
        // SAFETY: the call writes only to `time`.
        unsafe { syscall(SYS_CLOCK_GETTIME, [clock, time.as_mut_ptr() as usize]) }.unwrap();
        Duration::new(time[0], time[1] as u32)
    };
    let (mut monotonic, mut wall) = (Vec::new(), Vec::new());
    for cpu in (0..system::cpu_count()).cycle().take(100) {
        thread::set_affinity(1 << cpu).unwrap();
        monotonic.extend([Instant::now() - Instant::BOOT, ask(CLOCK_MONOTONIC)]);
        wall.extend([time::wall_clock(), ask(CLOCK_REALTIME)]);
    }
    assert!(monotonic.is_sorted() && wall.is_sorted());

    let start = Instant::now();
    thread::sleep(Duration::from_millis(30));
    assert!(start.elapsed() >= Duration::from_millis(30));
}

fn print_wall_clock(_: &[&str]) {
    println!("{}", time::wall_clock().as_secs());
}

/// A tick, or any thread that polls, would wake a CPU in every one of the periods.
pub fn an_idle_guest_halts() {
    const PERIOD: Duration = Duration::from_millis(300);
    let cpus = system::cpu_count() as u64;
    eventually(|| {
        let before = system::info();
        thread::sleep(PERIOD);
        let after = system::info();
        let halted = Duration::from_nanos(after.idle_time - before.idle_time);
        after.wakeups - before.wakeups <= 2 * cpus + 2 && halted > PERIOD * cpus as u32 * 9 / 10
    });
}
