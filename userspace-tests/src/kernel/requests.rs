//! Requests to a scheme: buffers, credentials, descriptors, cancelling, and the daemon's death.

use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use runtime::abi::number::{SYS_READ, SYS_WRITE};
use runtime::abi::scheme::COPY_LIMIT;
use runtime::error::*;
use runtime::flag::CallFlags;
use runtime::scheme::{NewFdFlags, Operation, Request, Socket};

use super::toy::{self, Seen, Toy, pattern};
use super::*;

suite! {
    tests: [
        buffers_of_every_size_arrive_whole,
        borrowed_buffers_of_every_size_arrive_whole,
        a_payload_is_the_daemons_own_unless_it_borrows,
        a_fork_keeps_out_of_a_read_that_is_under_way,
        a_buffer_shows_nothing_of_an_earlier_request,
        many_clients_each_get_their_own_answer,
        the_kernel_vouches_for_credentials,
        a_handle_closes_once_with_its_last_descriptor,
        descriptors_travel_both_ways,
        an_interrupted_or_killed_client_cancels,
        a_handle_opened_for_a_dead_client_is_closed,
        a_successor_answers_what_its_predecessor_left,
        requests_fail_when_the_scheme_is_gone,
        a_sync_is_sent_unless_this_daemon_says_it_is_needless,
    ],
    two_cpu_tests: [a_busy_client_is_answered_from_another_cpu_until_it_rests],
}

const SIZES: [usize; 10] = [
    1,
    100,
    3712,
    3713,
    PAGE_SIZE,
    10_000,
    COPY_LIMIT,
    COPY_LIMIT + 1,
    17 * PAGE_SIZE,
    1 << 20,
];

fn buffers_of_every_size_arrive_whole() {
    send_buffers_of_every_size(false);
}

fn borrowed_buffers_of_every_size_arrive_whole() {
    send_buffers_of_every_size(true);
}

fn borrow(toy: &Toy) {
    // SAFETY: no test changes a buffer that the daemon looks at, and it stores to no borrowed `Write`.
    unsafe { toy.socket.borrow_long_buffers() }.unwrap();
}

fn send_buffers_of_every_size(borrows: bool) {
    Toy::run(|toy| {
        if borrows {
            borrow(toy);
        }
        let shared = Capability::create_memory(2 << 20)
            .unwrap()
            .map(READ_WRITE)
            .unwrap();
        for mapping in [Mapping::anonymous(2 << 20).unwrap(), shared] {
            // SAFETY: nothing else uses the mapping.
            let memory =
                unsafe { core::slice::from_raw_parts_mut(mapping.as_ptr(), mapping.len()) };
            for (len, start) in SIZES
                .into_iter()
                .flat_map(|len| [(len, PAGE_SIZE), (len, 4000)])
            {
                let (expected, end): (Vec<_>, _) = ((0..len).map(pattern).collect(), start + len);
                memory[..=end].fill(0xff);
                assert_eq!(toy.root.read(&mut memory[start..end]), Ok(len - 1));
                assert!(
                    memory[start..end - 1] == expected[..len - 1],
                    "{len} at {start}"
                );
                assert_eq!([start - 1, end - 1, end].map(|at| memory[at]), [0xff; 3]);

                let buffer = &mut memory[start..end];
                buffer.copy_from_slice(&expected);
                assert_eq!(toy.root.write(buffer), Ok(len));
                toy.root
                    .call(buffer, CallFlags::READ | CallFlags::WRITE, &[toy::REVERSE])
                    .unwrap();
                assert!(buffer.iter().rev().eq(&expected), "{len} at {start}");
            }
        }
        for len in SIZES.map(|len| len + 1) {
            // SAFETY: nothing is mapped there.
            let read = unsafe { syscall(SYS_READ, [toy.root.raw(), 8, len]) };
            assert_eq!(errno(read), EFAULT);
        }
    });
}

/// Has a thread read or write all of `buffer`, and runs `meanwhile` with the request in hand.
fn during_transfer(toy: &Toy, buffer: &Mapping, call: usize, meanwhile: impl FnOnce(&mut Request)) {
    let arguments = [toy.root.raw(), buffer.as_ptr() as usize, buffer.len()];
    // SAFETY: the buffer is a mapping, to which there is no reference.
    let transfer = || assert_eq!(unsafe { syscall(call, arguments) }, Ok(buffer.len()));
    thread::scope(|scope| {
        scope.spawn(transfer).unwrap();
        let mut request = toy.socket.next(None, None).unwrap();
        meanwhile(&mut request);
        toy.socket.send(request.reply(Ok(buffer.len()))).unwrap();
    });
}

fn a_payload_is_the_daemons_own_unless_it_borrows() {
    let (toy, buffer) = (Toy::new(), Mapping::anonymous(2 * COPY_LIMIT).unwrap());
    let first = word(&buffer, 0);
    for call in [SYS_WRITE, SYS_READ] {
        first.store(0, SeqCst);
        during_transfer(&toy, &buffer, call, |request| {
            first.store(1, SeqCst);
            assert_eq!(core::mem::replace(&mut request.payload_mut()[0], 2), 0);
            assert_eq!(first.load(SeqCst), 1);
        });
    }
    borrow(&toy);
    during_transfer(&toy, &buffer, SYS_READ, |request| {
        request.payload_mut()[0] = 3;
        assert_eq!(first.load(SeqCst), 3);
    });
}

fn a_fork_keeps_out_of_a_read_that_is_under_way() {
    let (toy, buffer) = (Toy::new(), Mapping::anonymous(2 * COPY_LIMIT).unwrap());
    let filled = shared_page();
    borrow(&toy);
    during_transfer(&toy, &buffer, SYS_READ, |request| {
        let child = fork(|| {
            eventually(|| word(&filled, 0).load(SeqCst) == 1);
            assert_eq!(word(&buffer, 0).load(SeqCst), 0);
        });
        word(&buffer, 8).store(2, SeqCst);
        request.payload_mut()[0] = 1;
        word(&filled, 0).store(1, SeqCst);
        join(child);
    });
    assert_eq!([0, 8].map(|at| word(&buffer, at).load(SeqCst)), [1, 2]);
}

fn a_buffer_shows_nothing_of_an_earlier_request() {
    Toy::run(|toy| {
        for len in SIZES {
            toy.root
                .send(&vec![0x55; len], CallFlags::empty(), &[toy::WHO])
                .unwrap();
            let mut room = vec![1; len];
            toy.root
                .call(&mut room, CallFlags::READ, &[toy::WHO])
                .unwrap();
            assert!(room.iter().all(|&byte| byte == 0), "{len}");
        }
    });
}

fn many_clients_each_get_their_own_answer() {
    let toy = Toy::new();
    let daemon = fork(|| {
        thread::scope(|scope| {
            (0..3).for_each(|_| scope.spawn(|| panic!("{}", toy.serve())).unwrap())
        })
    });
    let client = |id: u64| {
        for round in 0..5000 {
            let mut bytes = (id << 32 | round).to_le_bytes();
            toy.root
                .call(
                    &mut bytes,
                    CallFlags::READ | CallFlags::WRITE,
                    &[toy::REVERSE],
                )
                .unwrap();
            assert_eq!(u64::from_be_bytes(bytes), id << 32 | round);
        }
    };
    (0..6)
        .map(|id| fork(|| client(id)))
        .collect::<Vec<_>>()
        .into_iter()
        .for_each(join);
    kill(daemon);
}

fn the_kernel_vouches_for_credentials() {
    Toy::run(|toy| {
        join(fork(|| {
            assert_eq!(toy.order(toy::WHO, 0), Ok(0));
            become_user();
            assert_eq!(toy.order(toy::WHO, 0), Ok(1000 + 100 + 7 + 8));
        }));
        assert_eq!(toy.order(toy::WHO, 0), Ok(0));
    });
}

fn a_handle_closes_once_with_its_last_descriptor() {
    Toy::run(|toy| {
        let file = toy.root.open_at(b"file", 0).unwrap();
        assert_eq!(
            toy.root
                .send_with(&file, &[], CallFlags::empty(), &[toy::OTHER]),
            Ok(1)
        );
        assert_eq!(
            errno(file.send_with(&runtime::io::STDOUT, &[], CallFlags::empty(), &[])),
            EXDEV
        );
        let (copy, holder) = (file.try_clone().unwrap(), fork(spin));
        drop((file, copy));
        assert_eq!(toy.seen(Seen::Closes), 0);
        kill(holder);
        eventually(|| toy.seen(Seen::Closes) == 1);

        drop(toy.root.open_at(b"file", 0).unwrap());
        assert_eq!(toy.seen(Seen::Closes), 2);
        join(fork(|| {
            core::mem::forget(toy.root.open_at(b"file", 0).unwrap())
        }));
        assert_eq!(toy.seen(Seen::Closes), 3);
    });
}

fn descriptors_travel_both_ways() {
    Toy::run(|toy| {
        let memory = Capability::create_memory(12_345).unwrap();
        assert_eq!(toy.root.send_fds(&[memory.fd(), &toy.root], 0), Ok(2));
        let [memory, root] = toy.root.receive_fds(4, &[]).unwrap().try_into().unwrap();
        assert_eq!(Capability::from(memory).info().unwrap().len, 12_345);
        assert_eq!(root.read(&mut [0; 3]), Ok(2));
    });
}

fn an_interrupted_or_killed_client_cancels() {
    Toy::run(|toy| {
        let client = fork(|| panic!("{:?}", toy.order(toy::PARK, 0)));
        eventually(|| toy.seen(Seen::Parked) == 1);
        kill(client);
        eventually(|| toy.seen(Seen::Cancels) == 1);

        let id = thread::id();
        thread::scope(|scope| {
            let interrupt = || {
                (
                    eventually(|| toy.seen(Seen::Parked) == 2),
                    thread::interrupt(id).unwrap(),
                )
                    .1
            };
            scope.spawn(interrupt).unwrap();
            assert_eq!(errno(toy.order(toy::PARK, 0)), EINTR);
        });
    });
}

fn a_handle_opened_for_a_dead_client_is_closed() {
    let socket = Socket::create().unwrap();
    let root = socket.handle(0, NewFdFlags::empty()).unwrap();
    let client = fork(|| panic!("{:?}", root.open_at(b"file", 0)));
    let open = socket.next(None, None).unwrap();
    kill(client);
    let cancel = socket.next(None, None).unwrap();
    assert!(matches!(cancel.operation(), Operation::Cancel { tag } if tag == open.tag()));
    let close = socket
        .next(Some(open.reply_with_handle(5, NewFdFlags::empty())), None)
        .unwrap();
    assert!(matches!(close.operation(), Operation::Close) && close.handle() == 5);
    assert_eq!(errno(socket.next(None, Some(Instant::BOOT))), ETIMEDOUT);
}

fn a_successor_answers_what_its_predecessor_left() {
    let toy = Toy::new();
    let client = fork(|| assert_eq!(toy.order(toy::CRASH, 3), Ok(3)));
    for _ in 0..3 {
        assert_eq!(toy.start().wait(), Ok(ExitStatus::Exited(9)));
    }
    let daemon = toy.start();
    join(client);
    assert_eq!(errno(toy.socket.next(None, None)), EBUSY);
    kill(daemon);

    // So is a notice, unless its thread has received again.
    drop(toy.socket.handle(5, NewFdFlags::empty()));
    for attempt in 0..2 {
        join(fork(|| {
            let notice = toy.socket.next(None, None).unwrap();
            assert_eq!(
                (notice.is_notice(), notice.handle(), notice.attempt()),
                (true, 5, attempt)
            );
        }));
    }
}

fn requests_fail_when_the_scheme_is_gone() {
    let socket = Socket::create().unwrap();
    let (root, number) = (
        socket.handle(0, NewFdFlags::empty()).unwrap(),
        socket.fd().raw(),
    );
    let client = fork(|| {
        drop(Fd::from_raw(number));
        assert_eq!([root.sync(), root.sync()].map(errno), [ENODEV; 2]);
    });
    drop(socket.next(None, None).unwrap());
    drop(socket);
    join(client);
}

fn a_sync_is_sent_unless_this_daemon_says_it_is_needless() {
    let toy = Toy::new();
    let syncs_after_one_more = || toy.root.sync().map(|()| toy.seen(Seen::Syncs));
    let daemon = toy.start();
    assert_eq!(syncs_after_one_more(), Ok(1));
    for (is_synced, syncs) in [(1, 1), (0, 2), (1, 2)] {
        toy.order(toy::SET_SYNCED, is_synced).unwrap();
        assert_eq!(syncs_after_one_more(), Ok(syncs));
    }
    kill(daemon);
    let successor = toy.start();
    assert_eq!(syncs_after_one_more(), Ok(3));
    kill(successor);
}

fn a_busy_client_is_answered_from_another_cpu_until_it_rests() {
    Toy::run(|toy| {
        thread::set_affinity(1).unwrap();
        let is_elsewhere = || toy.order(toy::WHERE, 0) == Ok(1);
        // A hand-off runs the daemon on the client's CPU, so this many in a row were polled for.
        eventually(|| (0..10_000).any(|_| (0..50).all(|_| is_elsewhere())));
        eventually(|| !is_elsewhere());
        super::threads::an_idle_guest_halts();
    });
}
