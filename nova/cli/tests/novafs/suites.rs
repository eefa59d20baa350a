//! Two outside test suites, through FUSE. `make test` installs them.

use crate::support::{Scratch, isolated};

const SUITES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/suites/bin");

fn run_suite(scratch: &Scratch, script: &str) -> String {
    scratch.shell(&format!("PATH='{SUITES}':$PATH; {script}"))
}

fn run_pjdfstest(mount_options: &str) {
    let scratch = Scratch::with_image("--size 256M");
    scratch.write("settings.toml", include_str!("pjdfstest.toml"));
    let mounted = scratch.mount(mount_options);
    let report = run_suite(
        &scratch,
        r#"chmod 755 .; pjdfstest -c settings.toml -p "$PWD/mnt""#,
    );
    mounted.unmount();
    assert!(
        report.contains("0 failed, 15 skipped, 383 passed"),
        "{report}"
    );
    scratch.ok("fsck img");
}

#[test]
fn pjdfstest_passes_what_ext4_passes() {
    isolated(|| run_pjdfstest(""));
}

#[test]
fn pjdfstest_passes_on_the_librarys_own_permission_checks() {
    isolated(|| run_pjdfstest("--no-kernel-checks"));
}

#[test]
fn fsx_does_100_000_operations() {
    isolated(|| {
        let scratch = Scratch::new();
        // fsx syncs after each mapped write, and a disk would spend minutes on that.
        scratch.shell("mkdir ram; mount -t tmpfs tmpfs ram; ln -s ram/img img");
        scratch.ok("mkfs ram/img --size 64M");
        scratch.write("settings.toml", include_str!("fsx.toml"));
        let mounted = scratch.mount("");
        let log = run_suite(
            &scratch,
            "fsx -v -f settings.toml -S 1 -N 100000 mnt/file > log 2>&1 || failed=1
                                 tail -n 20 log; test -z \"$failed\"",
        );
        mounted.unmount();
        assert!(
            log.contains(" 100000 ") && log.contains("All operations completed A-OK"),
            "{log}"
        );
        scratch.ok("fsck img");
    });
}
