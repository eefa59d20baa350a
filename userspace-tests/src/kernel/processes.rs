//! Starting, ending and telling apart processes.

use core::arch::asm;
use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::memory::USER_END;
use runtime::error::*;
use runtime::process::{Command, Limits};
use runtime::{futex, system};

use super::*;
use crate::harness::{self, own_image};

suite! {
    tests: [
        a_child_gets_its_arguments_and_gives_its_status,
        a_process_that_faults_dies_alone,
        killing_ends_every_thread_whatever_it_does,
        a_bad_image_is_refused,
        only_root_chooses_credentials,
        limits_only_fall_and_are_inherited,
        a_new_descriptor_gets_the_lowest_free_number,
    ],
    steps: [exit_with, check_user],
}

fn exit_with(arguments: &[&str]) {
    assert_eq!(arguments[1..], ["two words", ""]);
    process::exit(arguments[0].parse().unwrap());
}

fn a_child_gets_its_arguments_and_gives_its_status() {
    let child = harness::spawn("kernel::processes::exit_with", &["42", "two words", ""]);
    assert_eq!(child.wait(), Ok(ExitStatus::Exited(42)));
    let info = child.info().unwrap();
    assert_eq!((info.parent, info.threads), (process::id(), 0));
    assert!(process::list().all(|live| live.pid != info.pid));
    assert!(process::list().any(|live| live.pid == process::id()));
}

fn a_process_that_faults_dies_alone() {
    const KERNEL: usize = 0xffff_ffff_8010_0000;
    const DIRECT_MAP: usize = 0xffff_8000_0010_0000;
    const SCHEME_WINDOW: usize = USER_END;
    let code = a_process_that_faults_dies_alone as *const () as usize;
    for address in [8, KERNEL, DIRECT_MAP, SCHEME_WINDOW, code] {
        // SAFETY: it faults, in a child.
        let fate = fate_of(|| unsafe { (address as *mut u8).write_volatile(0) });
        assert_eq!(fate, ExitStatus::BadAccess { address });
    }
    let data = Mapping::anonymous(PAGE_SIZE).unwrap();
    let address = data.as_ptr() as usize;
    // SAFETY: each faults, in a child.
    let fates = unsafe {
        assert_eq!(
            fate_of(|| asm!("call {}", in(reg) address)),
            ExitStatus::BadAccess { address }
        );
        [
            (fate_of(|| asm!("ud2")), 6),
            (fate_of(|| asm!("int3")), 3),
            (fate_of(|| asm!("cli")), 13),
            (fate_of(|| asm!("int 57")), 13),
            (fate_of(|| asm!("out 0xf4, al")), 13),
            (
                fate_of(|| asm!("div {}", in(reg) 0usize, out("rax") _, out("rdx") _)),
                0,
            ),
        ]
    };
    for (fate, expected) in fates {
        assert!(
            matches!(fate, ExitStatus::Exception { vector, .. } if vector == expected),
            "{fate}"
        );
    }
    nova_client::write("alive", "yes").unwrap();
    assert_eq!(nova_client::read("alive").unwrap(), b"yes");
}

fn killing_ends_every_thread_whatever_it_does() {
    let page = shared_page();
    let child = fork(|| {
        let started = || _ = word(&page, 0).fetch_add(1, SeqCst);
        let chores: [&(dyn Fn() + Sync); 3] = [&spin, &|| thread::sleep(Duration::MAX), &|| {
            _ = futex::wait(half_word(&page, 8), 0, None)
        }];
        thread::scope(|scope| {
            for chore in chores {
                scope.spawn(move || (started(), chore()).1).unwrap();
            }
        });
    });
    eventually(|| word(&page, 0).load(SeqCst) == 3);
    assert_eq!(errno(child.wait_until(Some(Instant::BOOT))), ETIMEDOUT);
    kill(child);

    let exit_under_spinners = || {
        (0..system::cpu_count()).for_each(|_| drop(thread::spawn(spin).unwrap()));
        process::exit(3);
    };
    assert_eq!(fate_of(exit_under_spinners), ExitStatus::Exited(3));
}

fn a_bad_image_is_refused() {
    for image in [
        &[][..],
        b"#!/bin/sh\n",
        &own_image()[..64],
        &own_image()[..PAGE_SIZE],
    ] {
        assert_eq!(errno(Command::new("bad", image).spawn()), ENOEXEC);
    }
}

fn check_user(_: &[&str]) {
    assert_eq!(process::credentials(), user());
    assert_eq!(errno(process::set_credentials(&Credentials::ROOT)), EPERM);
    let mut command = harness::command("kernel::processes::check_user", &[]);
    assert_eq!(errno(command.credentials(Credentials::ROOT).spawn()), EPERM);
    assert_eq!(errno(runtime::scheme::Socket::create()), EPERM);
}

fn only_root_chooses_credentials() {
    join(
        harness::command("kernel::processes::check_user", &[])
            .credentials(user())
            .spawn()
            .unwrap(),
    );
    become_user();
    check_user(&[]);
}

fn limits_only_fall_and_are_inherited() {
    let lowered = Limits {
        memory: process::info().memory + (8 << 20),
        fds: 32,
        mappings: 64,
        threads: 4,
    };
    assert_eq!(process::limit(lowered), lowered);
    assert_eq!(process::limit(Limits::NONE), lowered);

    fn refusal<T>(most: usize, mut take: impl FnMut() -> Result<T>) -> i32 {
        (0..most)
            .find_map(|_| take().map(core::mem::forget).err())
            .unwrap()
            .errno
    }
    join(fork(|| {
        assert_eq!(refusal(32, || runtime::io::STDOUT.try_clone()), EMFILE)
    }));
    join(fork(|| {
        assert_eq!(
            refusal(4, || thread::spawn(|| thread::sleep(Duration::MAX))),
            EAGAIN
        )
    }));
    let memory = Capability::create_memory(16 << 20).unwrap();
    join(fork(|| {
        assert_eq!(refusal(64, || memory.map(READ_WRITE)), ENOMEM)
    }));
    for mapping in [Mapping::anonymous(16 << 20), memory.map(READ_WRITE)].map(Result::unwrap) {
        let fate = fate_of(|| {
            (0..mapping.len())
                .step_by(PAGE_SIZE)
                .for_each(|at| mapping.write(at, &[1]))
        });
        assert!(
            matches!(fate, ExitStatus::Refused { error, .. } if error.errno == ENOMEM),
            "{fate}"
        );
    }
}

fn a_new_descriptor_gets_the_lowest_free_number() {
    const FREED: [usize; 5] = [63, 64, 4095, 4096, 8500];
    let open = || runtime::io::STDOUT.try_clone().unwrap();
    let mut held: alloc::vec::Vec<_> = (0..9000).map(|_| open()).collect();
    let last = held[8999].raw();
    held.retain(|fd| !FREED.contains(&fd.raw()));
    let reopen = || {
        assert_eq!(FREED.map(|_| open().into_raw()), FREED);
        assert_eq!(open().raw(), last + 1);
    };
    join(fork(reopen));
    reopen();
}
