//! A capability cannot be forged, widened, or used after it is revoked.

use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::number::{SYS_DESCRIBE, SYS_FSYNC};
use runtime::abi::{NO_FD, boot};
use runtime::capability::{CapabilityInfo, Rights};
use runtime::error::*;
use runtime::flag::O_RDWR;
use runtime::memory::MapFlags;
use runtime::scheme::{Run, Socket};
use runtime::{env, log, system};

use super::toy::Toy;
use super::*;
use crate::harness;

suite! {
    tests: [
        without_a_capability_even_root_cannot_map_the_nvdimm,
        a_capability_cannot_be_widened,
        a_capability_serves_only_its_own_kind,
        revoking_reaches_copies_parts_and_mappings,
        revoking_reaches_what_was_granted,
        a_descriptors_number_means_nothing_elsewhere,
    ],
    steps: [try_number],
}

const PAGE: u64 = PAGE_SIZE as u64;
const SHARED_READ: MapFlags = MapFlags::PROT_READ.union(MapFlags::MAP_SHARED);

/// It tries every descriptor that it has, and the paths that Redox would offer, at every GiB where
/// a machine of ours could have an NVDIMM.
fn without_a_capability_even_root_cannot_map_the_nvdimm() {
    assert_eq!(process::credentials().uid, 0);
    assert!(env::descriptor(boot::DEVICE_MEMORY).is_none() && env::descriptor("nvdimm").is_none());
    for address in (4..64).map(|gigabyte| gigabyte << 30) {
        for fd in (0..64).filter_map(|number| Fd::duplicate_raw(number).ok()) {
            assert!(Mapping::new(&fd, address, PAGE_SIZE, SHARED_READ).is_err());
            assert!(
                Capability::from(fd)
                    .narrow(address, PAGE, Rights::READ)
                    .is_err()
            );
        }
        let nothing = core::mem::ManuallyDrop::new(Fd::from_raw(NO_FD));
        assert_eq!(
            word(
                &Mapping::new(&nothing, address, PAGE_SIZE, SHARED_READ).unwrap(),
                0
            )
            .load(SeqCst),
            0
        );
    }
    let directory = nova_client::current_dir_handle().unwrap();
    for path in ["/scheme/memory/physical", "/scheme/pmem/0", "0"] {
        assert_eq!(
            errno(directory.fd().open_at(path.as_bytes(), O_RDWR)),
            ENOENT
        );
    }
}

fn a_capability_cannot_be_widened() {
    let whole = Capability::create_memory(4 * PAGE).unwrap();
    word(&whole.map(READ_WRITE).unwrap(), PAGE_SIZE).store(5, SeqCst);
    let part = whole.narrow(PAGE, PAGE, Rights::READ).unwrap();
    let mut mapping = part.map(MapFlags::PROT_READ).unwrap();
    assert_eq!(word(&mapping, 0).load(SeqCst), 5);

    for (start, len) in [
        (0, 2 * PAGE),
        (PAGE, PAGE),
        (PAGE.wrapping_neg(), PAGE),
        (PAGE, PAGE.wrapping_neg()),
    ] {
        assert_eq!(errno(part.narrow(start, len, Rights::READ)), EPERM);
        assert!(Mapping::new(part.fd(), start, len as usize, SHARED_READ).is_err());
    }
    assert_eq!(
        errno(part.narrow(0, PAGE, Rights::READ | Rights::WRITE)),
        EPERM
    );
    assert_eq!(errno(part.map(READ_WRITE)), EACCES);
    assert_eq!(errno(mapping.protect(0..PAGE_SIZE, READ_WRITE)), EACCES);
    mapping.resize(2 * PAGE_SIZE).unwrap();
    assert!(matches!(
        fate_of(|| mapping.read(PAGE_SIZE, &mut [0])),
        ExitStatus::Refused { .. }
    ));

    let (socket, memory) = (Socket::create().unwrap(), part.fd().raw() as u32);
    let grant = |offset, pages, writable| {
        socket.grant(
            1,
            &[Run {
                page: 0,
                pages,
                offset,
                memory,
                writable,
            }],
        )
    };
    assert_eq!(grant(0, 1, 0), Ok(()));
    assert_eq!(
        [grant(0, 1, 1), grant(0, 2, 0), grant(PAGE, 1, 0)].map(errno),
        [EPERM; 3]
    );
}

fn a_capability_serves_only_its_own_kind() {
    let memory = Capability::create_memory(1 << 20).unwrap();
    assert_eq!(system::power_off(&memory, 1).errno, EPERM);
    assert_eq!(errno(Child::open(&memory, 1)), EPERM);
    assert_eq!(errno(memory.write_port(boot::EXIT_PORT, 1u8)), EBADF);
    assert_eq!(errno(memory.wait_for_interrupt(3, None)), EBADF);
    assert_eq!(errno(memory.wait_for_memory_error(None)), EBADF);
    assert_eq!(
        errno(Child::from(memory.fd().try_clone().unwrap()).kill()),
        EBADF
    );
}

fn revoking_reaches_copies_parts_and_mappings() {
    let whole = Capability::create_memory(2 * PAGE).unwrap();
    let lent = whole.narrow(0, 2 * PAGE, Rights::all()).unwrap();
    let copy = Capability::from(lent.fd().try_clone().unwrap());
    let part = lent.narrow(0, PAGE, Rights::all()).unwrap();
    let (own, borrowed) = (
        whole.map(READ_WRITE).unwrap(),
        part.map(READ_WRITE).unwrap(),
    );
    let holder = fork(|| while word(&borrowed, 0).fetch_add(1, SeqCst) < u64::MAX {});
    eventually(|| word(&own, 0).load(SeqCst) > 0);

    whole.revoke_derived().unwrap();
    let last = word(&own, 0).load(SeqCst);
    let fate = holder.wait().unwrap();
    assert!(
        matches!(fate, ExitStatus::Refused { error, .. } if error.errno == EKEYREVOKED),
        "{fate}"
    );
    assert_eq!(word(&own, 0).load(SeqCst), last);
    for stale in [lent, copy, part] {
        assert_eq!(
            errno(Mapping::new(stale.fd(), 0, PAGE_SIZE, SHARED_READ)),
            EKEYREVOKED
        );
        assert_eq!(errno(stale.narrow(0, PAGE, Rights::READ)), EKEYREVOKED);
    }
    whole
        .narrow(0, PAGE, Rights::READ)
        .unwrap()
        .map(MapFlags::PROT_READ)
        .unwrap()
        .read(0, &mut [0]);
}

fn revoking_reaches_what_was_granted() {
    let mut toy = Toy::new();
    let lent = toy
        .banks
        .narrow(0, toy.banks.info().unwrap().len, Rights::all())
        .unwrap();
    let whole = core::mem::replace(&mut toy.banks, lent);
    let daemon = toy.start();
    let fate = fate_of(|| {
        let mapping = toy.map(MapFlags::MAP_SHARED);
        mapping.write(0, &[1]);
        whole.revoke_derived().unwrap();
        mapping.read(0, &mut [0]);
    });
    assert!(
        matches!(fate, ExitStatus::Refused { error, .. } if error.errno == EKEYREVOKED),
        "{fate}"
    );
    kill(daemon);
}

fn try_number(numbers: &[&str]) {
    for number in numbers.iter().map(|number| number.parse().unwrap()) {
        for call in [SYS_DESCRIBE, SYS_FSYNC] {
            // SAFETY: the call has nowhere to write.
            assert_eq!(errno(unsafe { syscall(call, [number]) }), EBADF);
        }
    }
}

fn a_descriptors_number_means_nothing_elsewhere() {
    let _spacers = [(); 32].map(|()| runtime::io::STDOUT.try_clone());
    let (memory, file) = (
        Capability::create_memory(PAGE).unwrap(),
        nova_client::File::create("mine").unwrap(),
    );
    let [memory, file] = [memory.fd(), file.fd()].map(|fd| alloc::format!("{}", fd.raw()));
    join(harness::spawn(
        "kernel::capabilities::try_number",
        &[&memory, &file],
    ));
}

/// If this program was booted in the service's place or the pmem driver's, it tries to reach beyond
/// what it was given, and logs that it could not.
pub(super) fn overreach_if_trusted(nvdimm: Option<Capability>) {
    if let Some(nvdimm) = nvdimm {
        let CapabilityInfo { start, len, .. } = nvdimm.info().unwrap();
        assert_ne!(
            word(&nvdimm.map(MapFlags::PROT_READ).unwrap(), 0).load(SeqCst),
            0
        );
        let to_ram = (1u64 << 20).wrapping_sub(start);
        for (offset, len) in [
            (len, PAGE),
            (len - PAGE, 2 * PAGE),
            (PAGE.wrapping_neg(), PAGE),
            (to_ram, PAGE),
        ] {
            assert_out_of_reach(&nvdimm, offset, len);
        }
        assert!(env::descriptor(boot::DEVICE_MEMORY).is_none());
        log!("confined to {len} bytes");
    }
    if let Some(devices) = Capability::take(boot::DEVICE_MEMORY).filter(|_| process::id() != 1) {
        const LOCAL_APIC: u64 = 0xfee0_0000;
        for address in [0, 1 << 20, 64 << 20, LOCAL_APIC] {
            assert_out_of_reach(&devices, address, PAGE);
        }
        log!("confined to devices");
    }
}

fn assert_out_of_reach(memory: &Capability, offset: u64, len: u64) {
    assert!(Mapping::new(memory.fd(), offset, len as usize, SHARED_READ).is_err());
    assert_eq!(errno(memory.narrow(offset, len, Rights::READ)), EPERM);
    let run = Run {
        page: 0,
        pages: len / PAGE,
        offset,
        memory: memory.fd().raw() as u32,
        writable: 0,
    };
    assert_eq!(errno(Socket::create().unwrap().grant(1, &[run])), EPERM);
}
