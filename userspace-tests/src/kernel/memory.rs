//! Anonymous memory: protection, moving, copy on write, and TLB shootdown.

use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::memory::USER_END;
use runtime::abi::number::{SYS_FUNMAP, SYS_MPROTECT};
use runtime::error::*;
use runtime::memory::{self, MapFlags, PageState};
use runtime::system;

use super::*;

suite! {
    tests: [
        pages_come_zeroed_and_only_when_touched,
        protection_and_unmapping_take_effect,
        a_mapping_keeps_its_bytes_when_it_moves,
        a_fork_copies_on_write,
        protection_reaches_other_cpus,
        a_protection_key_guards_pages_for_one_thread,
    ],
}

fn pages_come_zeroed_and_only_when_touched() {
    for _ in 0..3 {
        let mapping = Mapping::anonymous(1 << 40).unwrap();
        for at in (0..64).map(|step| step << 33) {
            assert_eq!(mapping.page_state(at), PageState::empty());
            let mut page = [1; PAGE_SIZE];
            mapping.read(at, &mut page);
            assert_eq!(page, [0; PAGE_SIZE]);
            mapping.write(at, &[0xff; PAGE_SIZE]);
        }
    }
    assert_eq!(errno(Mapping::anonymous(USER_END)), ENOMEM);
    assert_eq!(errno(Mapping::anonymous(0)), EINVAL);
}

fn protection_and_unmapping_take_effect() {
    let mut mapping = Mapping::anonymous(3 * PAGE_SIZE).unwrap();
    mapping.write(0, &[7; 3 * PAGE_SIZE]);
    let (middle, address) = (
        PAGE_SIZE..2 * PAGE_SIZE,
        mapping.as_ptr() as usize + PAGE_SIZE,
    );
    mapping
        .protect(middle.clone(), MapFlags::PROT_READ)
        .unwrap();
    assert_eq!(
        fate_of(|| mapping.write(PAGE_SIZE, &[1])),
        ExitStatus::BadAccess { address }
    );
    mapping
        .protect(middle.clone(), MapFlags::PROT_NONE)
        .unwrap();
    assert_eq!(
        fate_of(|| mapping.read(PAGE_SIZE, &mut [0])),
        ExitStatus::BadAccess { address }
    );
    mapping.protect(middle, READ_WRITE).unwrap();
    assert_eq!(
        word(&mapping, PAGE_SIZE).swap(1, SeqCst),
        u64::from_ne_bytes([7; 8])
    );

    drop(mapping.split_off(PAGE_SIZE));
    // SAFETY: the load faults in a child, and the calls name no memory of ours.
    unsafe {
        assert_eq!(
            fate_of(|| _ = (address as *const u8).read_volatile()),
            ExitStatus::BadAccess { address }
        );
        assert_eq!(
            errno(syscall(SYS_MPROTECT, [address, PAGE_SIZE, 0])),
            ENOMEM
        );
        assert_eq!(errno(syscall(SYS_FUNMAP, [USER_END, PAGE_SIZE])), EINVAL);
    }
}

fn a_mapping_keeps_its_bytes_when_it_moves() {
    let mut mapping = Mapping::anonymous(2 * PAGE_SIZE).unwrap();
    let (_in_the_way, old) = (mapping.split_off(PAGE_SIZE), mapping.as_ptr());
    word(&mapping, 8).store(42, SeqCst);
    mapping.resize(4 << 20).unwrap();
    assert_ne!(mapping.as_ptr(), old);
    assert_eq!(
        [8, PAGE_SIZE].map(|at| word(&mapping, at).swap(1, SeqCst)),
        [42, 0]
    );
}

fn a_fork_copies_on_write() {
    let (private, signal) = (Mapping::anonymous(64 << 20).unwrap(), shared_page());
    let pages = || {
        (0..private.len())
            .step_by(PAGE_SIZE)
            .map(|at| word(&private, at))
    };
    pages().for_each(|word| word.store(1, SeqCst));
    let free = system::info().free_memory;
    let child = fork(|| {
        eventually(|| word(&signal, 0).load(SeqCst) == 1);
        assert!(pages().all(|word| word.swap(3, SeqCst) == 1));
    });
    assert!(system::info().free_memory + (4 << 20) > free);
    pages().step_by(2).for_each(|word| word.store(2, SeqCst));
    word(&signal, 0).store(1, SeqCst);
    join(child);
    assert!(
        pages()
            .map(|word| word.load(SeqCst))
            .eq([2, 1].into_iter().cycle().take(pages().count()))
    );
}

/// A thread that kept a stale translation would store for ever, and never fault.
fn protection_reaches_other_cpus() {
    for _ in 0..20 {
        let page = shared_page();
        let fate = fate_of(|| {
            thread::scope(|scope| {
                scope
                    .spawn(|| while word(&page, 0).fetch_add(1, SeqCst) < u64::MAX {})
                    .unwrap();
                eventually(|| word(&page, 0).load(SeqCst) > 0);
                page.protect(0..PAGE_SIZE, MapFlags::PROT_READ).unwrap();
                let last = word(&page, 0).load(SeqCst);
                while word(&page, 0).load(SeqCst) == last {}
                process::exit(1);
            })
        });
        assert_eq!(
            fate,
            ExitStatus::BadAccess {
                address: page.as_ptr() as usize
            }
        );
    }
}

fn a_protection_key_guards_pages_for_one_thread() {
    let page = shared_page();
    let has_keys = core::arch::x86_64::__cpuid_count(7, 0).ecx & 1 << 3 != 0;
    if !has_keys {
        runtime::println!("this CPU has no protection keys");
        return assert_eq!(errno(page.set_key(3)), EOPNOTSUPP);
    }
    page.set_key(3).unwrap();
    memory::set_key_rights(0b10 << 6);
    thread::scope(|scope| {
        let store = || (memory::set_key_rights(0), page.write(0, &[5])).1;
        scope.spawn(store).unwrap();
    });
    assert_eq!(word(&page, 0).load(SeqCst), 5);
    assert_eq!(
        fate_of(|| page.write(0, &[6])),
        ExitStatus::BadAccess {
            address: page.as_ptr() as usize
        }
    );
}
