//! A file is not run and written at once.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use nova_client::{self as fs, File};
use nova_protocol::O_PROGRAM;
use runtime::error::{EACCES, EINVAL, ETXTBSY};
use runtime::flag::{O_CREAT, O_EXCL, O_RDONLY, O_STAT, O_TRUNC, O_WRONLY};
use runtime::thread;

use super::restart::kill_service;
use super::{PAGE, become_user, errno};

suite! {
    tests: [
        a_running_file_cannot_be_changed,
        a_file_that_is_open_for_writing_cannot_be_run,
        only_who_may_run_a_file_keeps_writers_out,
        a_writer_and_a_program_never_both_win,
    ],
}

fn program(mode: u32) {
    fs::write("f", "code").unwrap();
    fs::set_permissions("f", mode).unwrap();
}

fn open(name: &str, flags: usize) -> fs::Result<File> {
    let here = fs::current_dir_handle().unwrap();
    Ok(here.fd().open_at(name.as_bytes(), flags)?.into())
}

fn run() -> fs::Result<File> {
    open("f", O_RDONLY | O_PROGRAM)
}

fn a_running_file_cannot_be_changed() {
    program(0o755);
    let text = run().unwrap().map_private(0, PAGE).unwrap();
    for _ in 0..2 {
        for flags in [O_WRONLY, O_RDONLY | O_TRUNC, O_STAT | O_TRUNC] {
            for more in [0, O_EXCL, O_CREAT, O_TRUNC | O_EXCL] {
                assert_eq!(errno(open("f", flags | more)), ETXTBSY);
            }
        }
        kill_service();
    }
    assert_eq!(fs::read("f").unwrap(), b"code");
    drop(text);
    let _emptier = open("f", O_RDONLY | O_TRUNC).unwrap();
    assert_eq!(run().unwrap().metadata().unwrap().size, 0);
}

fn a_file_that_is_open_for_writing_cannot_be_run() {
    program(0o755);
    let mapping = super::map_whole("f");
    assert_eq!(errno(run()), ETXTBSY);
    kill_service();
    assert_eq!(errno(run()), ETXTBSY);
    drop(mapping);
    run().unwrap();
}

fn only_who_may_run_a_file_keeps_writers_out() {
    program(0o744);
    let _running = run().unwrap();
    fs::write("data", "").unwrap();
    assert_eq!(errno(open("data", O_STAT | O_PROGRAM)), EACCES);
    assert_eq!(errno(open(".", O_STAT | O_PROGRAM)), EACCES);
    assert_eq!(errno(open("new", O_CREAT | O_PROGRAM)), EINVAL);
    assert_eq!(fs::exists("new"), Ok(false));
    become_user(1000, &[]);
    assert_eq!(errno(open("f", O_STAT | O_PROGRAM)), EACCES);
    assert_eq!(errno(run()), EACCES);
    assert_eq!(errno(open("f", O_WRONLY)), EACCES);
}

fn a_writer_and_a_program_never_both_win() {
    program(0o755);
    let is_open = AtomicBool::new(false);
    let contend = |flags| {
        for _ in 0..1000 {
            match open("f", flags) {
                Ok(_file) => {
                    assert!(!is_open.swap(true, Relaxed));
                    thread::yield_now();
                    is_open.store(false, Relaxed);
                }
                Err(error) => assert_eq!(error.errno(), ETXTBSY),
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| contend(O_WRONLY | O_TRUNC)).unwrap();
        contend(O_RDONLY | O_PROGRAM);
    });
}
