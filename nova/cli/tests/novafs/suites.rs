//! Two outside test suites, through FUSE. `make test` installs them.

use std::path::Path;

use nova::limits::MAX_LINKS;

use crate::support::{Scratch, isolated};

const SUITES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/suites/bin");

fn run_suite(scratch: &Scratch, script: &str) -> String {
    let installed = |name| Path::new(SUITES).join(name).exists();
    assert!(
        installed("pjdfstest") && installed("fsx"),
        "run `make suites` to install pjdfstest and fsx"
    );
    scratch.shell(&format!("PATH='{SUITES}':$PATH; {script}"))
}

/// FUSE has no way to report a limit on links, so glibc guesses, and pjdfstest would skip its test
/// of that limit. This tells it the real one.
fn pathconf_source() -> String {
    format!(
        r#"#define _GNU_SOURCE
        #include <dlfcn.h>
        #include <unistd.h>
        long pathconf(const char *path, int name) {{
            long (*real)(const char *, int) = dlsym(RTLD_NEXT, "pathconf");
            return name == _PC_LINK_MAX ? {MAX_LINKS} : real(path, name);
        }}"#
    )
}

fn run_pjdfstest(mount_options: &str) {
    let scratch = Scratch::with_image("--size 256M");
    scratch.write("settings.toml", include_str!("pjdfstest.toml"));
    scratch.write("pathconf.c", pathconf_source());
    let mounted = scratch.mount(mount_options);
    let report = run_suite(
        &scratch,
        r#"chmod 755 .; cc -shared -fPIC -o pathconf.so pathconf.c
           LD_PRELOAD="$PWD/pathconf.so" pjdfstest -c settings.toml -p "$PWD/mnt""#,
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
