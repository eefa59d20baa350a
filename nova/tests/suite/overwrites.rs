//! Power cuts in the two write paths that only threads which share a file take.

use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;

use nova::sim::{Mode, Recording, SimMedia, SimPlatform, check_image};
use nova::{Commit, FileSystem, Platform, Timestamp};

use crate::support::{PAGE, PROTECTIONS, Paths, ROOT, machine};

const PAGES: usize = 3 * PAGE as usize;

/// What `f` holds after each crash, and whether the call had returned by then.
fn survivors(recording: &Recording) -> Vec<(Vec<u8>, bool)> {
    let read = |media: Arc<SimMedia>| {
        let platform = SimPlatform::at(Timestamp::default());
        let fs = FileSystem::mount(media.clone(), platform, &Default::default()).unwrap();
        let bytes = fs.get("f");
        check_image(&media).unwrap();
        bytes
    };
    let points = recording.crash_points.iter();
    let states = points.flat_map(|point| {
        point
            .states(24, 1)
            .into_iter()
            .map(|state| (state, point.fence()))
    });
    states
        .map(|(state, fence)| (read(state.media()), fence.is_none()))
        .collect()
}

/// Holds up the first commit until another thread has had to wait for a lock.
struct Meeting {
    in_commit: Mutex<Option<mpsc::Sender<()>>>,
    waited: Barrier,
    has_waited: std::sync::Once,
}

impl Platform for Meeting {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn random(&self) -> u64 {
        7
    }

    fn wait(&self, _word: &std::sync::atomic::AtomicU32, _expected: u32) {
        self.has_waited.call_once(|| _ = self.waited.wait());
        thread::yield_now();
    }

    fn before_commit(&self, _commit: &Commit) {
        let first = self.in_commit.lock().unwrap().take();
        if let Some(in_commit) = first {
            in_commit.send(()).unwrap();
            self.waited.wait();
        }
    }
}

#[test]
fn a_write_that_copies_before_it_locks_is_atomic() {
    for mode in PROTECTIONS {
        let (media, (in_commit, committing)) =
            (machine(mode, "create f").media().fork(), mpsc::channel());
        let platform = Arc::new(Meeting {
            in_commit: Mutex::new(Some(in_commit)),
            waited: Barrier::new(2),
            has_waited: std::sync::Once::new(),
        });
        let fs = FileSystem::mount(media.clone(), platform, &mode.mount_options()).unwrap();
        let file = fs.at("f").unwrap();
        let write = |byte| fs.write(&file, 0, &[byte; PAGES], ROOT).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| write(1));
            committing.recv().unwrap();
            write(2);
        });

        let ((), recording) = media.record(|| write(3));
        for (bytes, returned) in survivors(&recording) {
            assert!(
                bytes == [3; PAGES] || (!returned && bytes == [2; PAGES]),
                "{mode}"
            );
        }
    }
}

#[test]
fn a_relaxed_write_under_the_shared_lock_logs_nothing_and_is_durable_on_return() {
    let machine = machine(Mode::RELAXED, "create f; append f 12288");
    let (fs, file) = (machine.fs(), machine.find("f").unwrap());
    let mut expected = fs.contents(&file);
    fs.write(&file, 0, &expected, ROOT).unwrap();
    let (result, recording) = machine
        .media()
        .record(|| fs.write(&file, 4001, &[0; 4200], ROOT));
    result.unwrap();
    assert_eq!(recording.crash_points.len(), 2, "one fence, and the return");
    let before = expected.clone();
    expected[4001..8201].fill(0);
    for (bytes, returned) in survivors(&recording) {
        let is_old_or_new = |at: usize| bytes[at] == before[at] || bytes[at] == expected[at];
        assert!(bytes == expected || (!returned && (0..PAGES).all(is_old_or_new)));
    }
}
