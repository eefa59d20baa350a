//! Tests that need an NVDIMM's frames, which are consecutive and can have machine checks. The host
//! boots this program in the service's place, with a line of orders in the image.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::number::SYS_CLOCK_GETTIME;
use runtime::capability::Rights;
use runtime::error::{EFAULT, EIO};
use runtime::flag::CLOCK_MONOTONIC;
use runtime::memory::MapFlags;
use runtime::scheme::{NewFdFlags, Operation, Run, Socket};
use runtime::{eprintln, system};

use super::*;

const ORDERS: usize = 16 << 20;
/// What lies beyond this in the image is unused.
const SCRATCH: u64 = 32 << 20;
/// To init, that the service cannot mount. It then powers off.
const GIVE_UP: u8 = 1;

pub fn act_if_trusted() {
    let Some(nvdimm) = Capability::take("nvdimm") else {
        return capabilities::overreach_if_trusted(None);
    };
    let mut orders = [0; 64];
    nvdimm.map(READ_WRITE).unwrap().read(ORDERS, &mut orders);
    if orders[0] == 0 {
        return capabilities::overreach_if_trusted(Some(nvdimm));
    }
    let orders = str::from_utf8(&orders).unwrap().lines().next().unwrap();
    let scratch = nvdimm.narrow(SCRATCH, 16 << 20, Rights::all()).unwrap();
    let fate = fate_of(|| match orders.split(' ').collect::<Vec<_>>()[..] {
        ["model", seed, count] => {
            model::run(&scratch, seed.parse().unwrap(), count.parse().unwrap())
        }
        ["load-during-write-protection"] => load_during_write_protection(&scratch),
        ["hear-of-a-bad-page"] => hear_of_a_bad_page(&nvdimm),
        _ => panic!("no such orders"),
    });
    eprintln!("{orders}: {fate}");
    process::exit(GIVE_UP)
}

/// Has the kernel store the time at `address`, so that a fault is only an error. An emulator gives the
/// kernel a TLB of its own: to find a stale translation this way, first make it this way.
pub(super) fn try_store(address: usize) -> Result<usize> {
    // SAFETY: callers name a mapping of their own, to which there is no reference.
    unsafe { syscall(SYS_CLOCK_GETTIME, [CLOCK_MONOTONIC, address]) }
}

/// A load's fault also fills in the pages around it. That must not hide from a write protection,
/// which has changed the record but not yet reached the mapper, that one of them is writable.
fn load_during_write_protection(memory: &Capability) {
    const OBJECT: u64 = 1;
    /// So many separate extents keep the record locked until the fault waits for it.
    const EXTENTS: u64 = 4000;
    assert!(system::cpu_count() > 1);
    let socket: &Socket = alloc::boxed::Box::leak(Socket::create().unwrap().into());
    let refuse_faults = || {
        socket.serve(|request| match request.operation() {
            Operation::Map { .. } => Some(request.reply_with_object(OBJECT, Rights::all())),
            _ => Some(request.fail(EIO)),
        })
    };
    thread::spawn(refuse_faults).unwrap();
    let file = socket.handle(0, NewFdFlags::empty()).unwrap();
    let mapping = Mapping::new(&file, 0, 2 * PAGE_SIZE, READ_WRITE | MapFlags::MAP_SHARED).unwrap();
    let run = |page| Run {
        page,
        pages: 1,
        offset: page % 2 * PAGE_SIZE as u64,
        memory: memory.fd().raw() as u32,
        writable: 1,
    };
    let far: Vec<_> = (2..EXTENTS).map(|index| run(2 * index)).collect();
    socket.grant(OBJECT, &far).unwrap();
    // The two threads take turns, without entering the kernel: that could flush their TLBs.
    let clock = AtomicU64::new(0);
    let tick = || clock.fetch_add(1, SeqCst);
    let await_tick = |count| while clock.load(SeqCst) < count {};
    let rounds = || (0..60).map(|round| 5 * round);
    let map = || {
        thread::set_affinity(0b10).unwrap();
        for start in rounds() {
            await_tick(start + 1);
            try_store(mapping.as_ptr() as usize).unwrap();
            tick();
            await_tick(start + 3);
            let late = Instant::now() + Duration::from_micros(300);
            while Instant::now() < late {}
            mapping.read(PAGE_SIZE, &mut [0]);
            await_tick(start + 4);
            assert_eq!(errno(try_store(mapping.as_ptr() as usize)), EFAULT);
            tick();
        }
    };
    thread::scope(|scope| {
        scope.spawn(map).unwrap();
        thread::set_affinity(0b01).unwrap();
        for start in rounds() {
            socket.revoke(OBJECT, 0..2).unwrap();
            socket.grant(OBJECT, &[run(0)]).unwrap();
            tick();
            await_tick(start + 2);
            socket.grant(OBJECT, &[run(1)]).unwrap();
            tick();
            socket.write_protect(OBJECT, 0..u64::MAX).unwrap();
            tick();
            await_tick(start + 5);
        }
    });
}

/// Prints where a page is, for the host to report it as damaged.
fn hear_of_a_bad_page(nvdimm: &Capability) {
    eprintln!("page {}", nvdimm.info().unwrap().start + SCRATCH);
    for line in (SCRATCH..SCRATCH + PAGE_SIZE as u64).step_by(64) {
        assert_eq!(nvdimm.wait_for_memory_error(None), Ok(line));
    }
    assert!(nvdimm.wait_for_memory_error(Some(Instant::BOOT)).is_err());
}
