//! Faults that have been reported against NOVA, NOVA-Fortis and their peers, one module for each
//! cause. The explorer compares every name, attribute and byte with the model, and then keeps using
//! the recovered image, so most scenarios need only their steps.

use nova::sim::{Explorer, Machine, Mode};

use crate::crashes::explorer;
use crate::support::{MIB, PAGE, PROTECTIONS, Paths, ROOT, each, machine};

/// Crashes in and after each step of `workload`: once in every way that the explorer knows, and
/// once in a dozen ways at each fence, with `afterwards` run on every recovered state.
#[track_caller]
fn crash_in(setup: &str, workload: &str, afterwards: &str) {
    for mode in PROTECTIONS {
        for mut explorer in [Explorer::new(mode), explorer(mode, 12, 1)] {
            explorer.afterwards = afterwards.into();
            explorer.explore(setup, workload).unwrap();
        }
    }
}

/// Runs `script` in every mode, and `check` before and after a remount.
#[track_caller]
fn across_remount(script: &str, check: impl Fn(&Machine)) {
    for mode in Mode::ALL {
        let mut machine = machine(mode, script);
        for next in ["remount", ""] {
            machine.verify().unwrap();
            machine.audit().unwrap();
            check(&machine);
            machine.run(next).unwrap();
        }
    }
}

mod committed_state_edited_in_place {
    use super::*;

    #[test]
    fn rename_over_a_file_never_loses_the_target() {
        crash_in(
            "create a; append a 3; create b; append b 3",
            "rename b a",
            "read a",
        );
        crash_in(
            "create a; append a 3; mkdir d; create d/b; append d/b 3",
            "rename d/b a",
            "read a",
        );
    }

    #[test]
    fn the_link_count_equals_the_number_of_names() {
        crash_in(
            "create f; mkdir d; rename f d/f",
            "link d/f f; unlink d/f",
            "",
        );
    }

    #[test]
    fn small_writes_are_whole_or_absent() {
        crash_in("create f; append f 4", "append f 24", "");
        crash_in("create f; append f 4096", "write f 0 1024", "");
    }

    #[test]
    fn removals_leave_a_listable_parent_and_a_whole_snapshot() {
        crash_in("create f; mkdir d; snapshot s", "unlink f; rmdir d", "");
        crash_in("create f; mkdir d", "unlink f; rmdir d", "");
    }
}

mod replicas_and_checksums_out_of_step {
    use super::*;

    #[test]
    fn preallocating_over_data_keeps_it() {
        crash_in("create f; append f 4096", "allocate-keep f 0 1024", "scrub");
    }

    #[test]
    fn a_linked_file_survives_truncate_and_unlink() {
        crash_in("create f; link f g", "truncate f 0", "");
        crash_in("create f; link f g", "unlink g", "");
    }

    #[test]
    fn a_file_is_usable_after_a_crash_in_its_first_change() {
        crash_in(
            "create f",
            "write f 0 11",
            "append f 5; remount; crash; unlink f",
        );
        crash_in(
            "create f",
            "rename f g",
            "?append f 5; ?append g 5; remount; crash",
        );
    }

    #[test]
    fn cleaned_logs_need_no_repair() {
        let names = each(0..1000, |n| format!("create n{n}; unlink n{n}"));
        let script = format!("create f; {} {names}", "write f 0 4096;".repeat(1000));
        for mode in PROTECTIONS {
            let mut machine = machine(mode, &script);
            let counters = machine.fs().counters();
            assert!(counters.fast_cleaned_pages + counters.thorough_cleaned_pages > 30);
            machine.run("remount").unwrap();
            machine.verify().unwrap();
            machine.audit().unwrap();
            machine.remove_everything().unwrap();
            let counters = machine.fs().counters();
            assert_eq!((counters.metadata_repaired, counters.data_repaired), (0, 0));
        }
    }

    #[test]
    fn a_damaged_file_and_symlink_are_repaired() {
        use nova::Media;
        let machine = machine(
            Mode::FULL,
            "create f; append f 4096; symlink hello-world s; remount",
        );
        machine.verify().unwrap();
        let media = machine.media().fork();
        let data = machine
            .fs()
            .locate(&machine.find("f").unwrap(), 0)
            .unwrap()
            .unwrap();
        let target = media.written_pages().into_iter().find_map(|page| {
            let mut bytes = [0; PAGE as usize];
            media.load(page, &mut bytes).unwrap();
            Some(page + bytes.windows(11).position(|text| text == b"hello-world")? as u64)
        });
        media.scribble(data + 100, &[0]);
        media.scribble(target.unwrap(), b"j");
        let damaged = machine.boot(media).unwrap();
        damaged.verify().unwrap();
        let counters = damaged.fs().counters();
        assert_eq!((counters.metadata_repaired, counters.data_repaired), (1, 1));
    }
}

mod stores_that_never_became_durable {
    use super::*;

    #[test]
    fn unaligned_ends_are_durable_on_return() {
        for mode in Mode::ALL {
            machine(
                mode,
                "create f; write f 0 11; crash; create g; write g 0 1; append g 1024; crash",
            );
            for offset in 0..=8 {
                let new = |length| format!("create f; write f {offset} {length}; crash; unlink f");
                let old = |length| format!("write g {offset} {length}; crash");
                machine(
                    mode,
                    &format!(
                        "{} create g; append g 99; {}",
                        each(1..=72, new),
                        each(1..=72, old)
                    ),
                );
            }
            machine(
                mode,
                &each(1..=72, |n| {
                    format!("symlink {} s; crash; unlink s", "t".repeat(n as usize))
                }),
            );
        }
    }

    #[test]
    fn a_new_directory_keeps_its_inode_number() {
        across_remount("mkdir d; crash; create d/x; create y", |machine| {
            let [d, x, y] = ["d", "d/x", "y"].map(|path| machine.fs().stat_of(path).ino);
            assert!(d != x && x != y && y != d);
        });
    }

    #[test]
    fn a_new_image_is_durable() {
        for mode in PROTECTIONS {
            let (media, platform) = (
                nova::sim::SimMedia::new(mode.size),
                nova::sim::SimPlatform::at(Default::default()),
            );
            nova::format(media.clone(), platform.clone(), &mode.format_options()).unwrap();
            let fs = nova::FileSystem::mount(media.power_cut(), platform, &mode.mount_options())
                .unwrap();
            assert!(fs.names("/").is_empty());
            fs.put("f", b"first");
            assert_eq!(fs.names("/"), ["f"]);
        }
    }
}

mod truncate_done_in_two_stages {
    use super::*;

    #[test]
    fn a_shortened_file_stays_readable() {
        crash_in("create f; append f 32", "truncate f 1", "read f");
    }

    #[test]
    fn cut_off_bytes_come_back_as_zeros() {
        crash_in(
            "create f; append f 10",
            "truncate f 4",
            "truncate f 10; crash",
        );
    }

    /// The explorer moves the clock an hour before each recovery.
    #[test]
    fn recovery_sets_no_time_and_frees_a_block_once() {
        crash_in("create f; append f 4096", "truncate f 0", "unlink f");
    }
}

mod state_that_differs_after_a_remount {
    use super::*;

    #[test]
    fn two_handles_agree_on_the_contents() {
        for mode in Mode::ALL {
            let machine = machine(mode, "create f");
            let (fs, first, second) = (
                machine.fs(),
                machine.find("f").unwrap(),
                machine.find("f").unwrap(),
            );
            fs.write(&first, 0, &[b'a'; 20], ROOT).unwrap();
            fs.write(&second, 0, &[b'b'; 10], ROOT).unwrap();
            fs.truncate(&first, 4, ROOT).unwrap();
            fs.write(&first, 20, &[b'c'; 5], ROOT).unwrap();
            drop((first, second));
            let expected = [&b"bbbb"[..], &[0; 16], b"ccccc"].concat();
            assert_eq!(fs.get("f"), expected);
            let mut machine = machine;
            machine.run("remount").unwrap();
            assert_eq!(machine.fs().get("f"), expected);
        }
    }

    #[test]
    fn preallocation_keeps_the_size_and_the_block_count() {
        for snapshot in ["", "snapshot s"] {
            across_remount(
                &format!("create f; append f 2; {snapshot}; allocate-keep f 0 16384"),
                |machine| {
                    let stat = machine.fs().stat_of("f");
                    assert_eq!((stat.size, stat.pages), (2, 4));
                },
            );
        }
    }

    #[test]
    fn nanoseconds_survive_and_mapped_stores_advance_times() {
        let set = nova::Timestamp {
            seconds: 1_500_000_000,
            nanoseconds: 123_456_789,
        };
        across_remount("create f; append f 1; touch f 1500000000", |machine| {
            let stat = machine.fs().stat_of("f");
            assert_eq!((stat.accessed, stat.modified), (set, set));
        });
        across_remount(
            "create f; append f 1; touch f 1500000000; store f 0 1; msync f",
            |machine| {
                let stat = machine.fs().stat_of("f");
                assert!(stat.modified > stat.created && stat.changed == stat.modified);
            },
        );
    }

    #[test]
    fn a_crash_in_unmount_hands_nothing_out_twice() {
        let files = |numbers| each(numbers, |n| format!("create f{n}; append f{n} 4096"));
        for mode in PROTECTIONS {
            let mut explorer = explorer(mode, 4, 1);
            explorer.afterwards = files(100..200);
            explorer.explore(&files(0..100), "remount").unwrap();
        }
    }
}

mod snapshot_bookkeeping {
    use super::*;

    #[test]
    fn the_epoch_keeps_up_with_the_newest_snapshot() {
        for restart in ["remount", "crash"] {
            let script = format!(
                "create f; write f 0 3; snapshot one; {restart}; write f 0 3; snapshot two"
            );
            across_remount(&script, |machine| {
                let fs = machine.fs();
                assert!(fs.snapshots()[0].id < fs.snapshots()[1].id);
                assert_ne!(fs.get(".snapshots/one/f"), fs.get(".snapshots/two/f"));
                assert_eq!(fs.at(".snapshots/three").err(), Some(nova::Error::NotFound));
                let step = fs.stat_of(".snapshots/two/f").ino - fs.stat_of(".snapshots/one/f").ino;
                let never_issued = fs.stat_of(".snapshots/two/f").ino + 5 * step;
                assert_eq!(fs.node(never_issued).err(), Some(nova::Error::Stale));
            });
        }
    }

    #[test]
    fn what_is_freed_follows_from_the_snapshots_that_remain() {
        let history = "create f; append f 4096; snapshot s0; create g; append g 4096; snapshot s1;
            unlink f; snapshot s2; unlink g; snapshot s3";
        for mode in PROTECTIONS {
            let mut machine = machine(mode, history);
            let before = machine.fs().usage();
            machine
                .run("forget s0; forget s1; remount; reclaim")
                .unwrap();
            assert_eq!(machine.fs().names(".snapshots/s2"), ["g"]);
            assert!(machine.fs().names(".snapshots/s3").is_empty());
            let log_blocks = if mode == Mode::NONE { 1 } else { 2 };
            let after = machine.fs().usage();
            assert_eq!(after.free_blocks, before.free_blocks + 1 + log_blocks);
            assert_eq!(after.inodes, before.inodes - 1);
            machine.verify().unwrap();
        }
    }
}

mod assumptions_that_do_not_always_hold {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn names_with_one_hash_are_separate_files() {
        for (mut mode, collide) in PROTECTIONS
            .into_iter()
            .flat_map(|mode| [(mode, false), (mode, true)])
        {
            mode.collide_names = collide;
            let machine = machine(
                mode,
                "create eaaauaacyoak; append eaaauaacyoak 9;
                create aqiuakgaaaga; append aqiuakgaaaga 9; remount; unlink eaaauaacyoak",
            );
            machine.verify().unwrap();
            assert_eq!(machine.fs().names("/"), ["aqiuakgaaaga"]);
        }
    }

    #[test]
    fn an_image_mounts_with_any_number_of_cpus() {
        let files = |cpus| each(0..64, |n| format!("lane {}; create f{cpus}-{n}", n % cpus));
        for (mut mode, restart) in PROTECTIONS
            .into_iter()
            .flat_map(|mode| [(mode, "remount"), (mode, "crash")])
        {
            mode.lanes = 4;
            let machine = machine(mode, &[4, 1, 8].map(|cpus| files(cpus) + restart).join(";"));
            machine.verify().unwrap();
            let fs = machine.fs();
            let numbers: HashSet<_> = fs
                .names("/")
                .iter()
                .map(|name| fs.stat_of(name).ino)
                .collect();
            assert_eq!(numbers.len(), 3 * 64);
        }
    }

    #[test]
    fn a_full_device_can_be_emptied() {
        for mode in PROTECTIONS {
            let mut machine = machine(crate::support::sized(mode, 64 * MIB), "create e; create f");
            let before = machine.fs().usage();
            let too_much =
                machine
                    .fs()
                    .write(&machine.find("f").unwrap(), 0, &vec![1; 128 << 20], ROOT);
            assert_eq!(
                (too_much, machine.fs().usage()),
                (Err(nova::Error::NoSpace), before)
            );
            machine
                .run(&crate::support::fill_with(|_, length| {
                    format!("?append f {length}")
                }))
                .unwrap();
            let one_more = machine
                .fs()
                .append(&machine.find("f").unwrap(), &[1; 4096], ROOT);
            assert_eq!(one_more, Err(nova::Error::NoSpace));
            machine
                .run("remount; unlink e; unlink f; create g; append g 1048576")
                .unwrap();
            machine.verify().unwrap();
            machine.audit().unwrap();
        }
    }
}
