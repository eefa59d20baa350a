//! What the runner does where KVM works, or on real persistent memory. All is mocked.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process::Command;

use crate::bad_input::refuses;
use crate::machine::{Machine, Run, describe, eventually, succeed, text};
use crate::mock_qemu::{self, command, starts};

const NEW_CPU: &str = "phys-bits=46";
const OLD_CPU: &str = "phys-bits=39,pku=off";

/// A machine on a host whose KVM works, as a patient trial has found.
fn on_kvm(features: &str, prelude: &str) -> Machine {
    let machine = Machine::new();
    mock_qemu::install_qemu(&machine, features, prelude);
    eventually("the trial guest boots in time", || {
        let mut trial = command(&machine, &["--accel", "kvm", "-c", "true"]);
        trial.output().unwrap().status.success()
    });
    starts(&machine);
    machine
}

/// Of each QEMU since the last call.
fn accelerators(machine: &Machine) -> Vec<String> {
    let accelerator = |start: &String| start.split_once("-accel ").unwrap().1[..3].into();
    starts(machine).iter().map(accelerator).collect()
}

#[test]
fn the_tests_and_the_runner_take_kvm_unless_an_option_needs_tcg() {
    let machine = on_kvm(NEW_CPU, "").without("--cpus");
    for (options, accelerator) in [
        ("--mount-options write-protect", "kvm"),
        ("--icount", "tcg"),
        ("--accel tcg", "tcg"),
    ] {
        succeed(command(&machine, &["-c", "true"]).args(options.split(' ')));
        assert_eq!(accelerators(&machine), [accelerator], "{options}");
    }

    let mut debugged = command(&machine, &["--gdb", "-c", "true"]);
    debugged.env("TMPDIR", machine.directory());
    let _run = Run::start(debugged);
    let noted = || fs::read_to_string(machine.directory().join("starts")).unwrap();
    eventually("QEMU starts", || noted().ends_with('\n'));
    assert_eq!(accelerators(&machine), ["tcg"]);
}

#[test]
fn write_protect_takes_tcg_on_a_cpu_without_protection_keys() {
    let machine = on_kvm(OLD_CPU, "");
    let run = |options: &str| {
        let mut run = command(&machine, &["-c", "echo ran"]);
        run.args(options.split(' '));
        run
    };
    assert_eq!(succeed(&mut run("--mount-options counters")), b"ran\n");
    assert_eq!(succeed(&mut run("--mount-options write-protect")), b"ran\n");
    assert_eq!(accelerators(&machine), ["kvm", "tcg"]);
    let mut insisting = run("--accel kvm --image new --mount-options write-protect");
    refuses(&mut insisting, 125, "protection keys");
    assert!(!machine.directory().join("new").exists());
}

#[test]
fn an_experiment_on_such_a_cpu_leaves_write_protect_out_and_says_so() {
    let machine = on_kvm(OLD_CPU, "");
    let arguments = ["bench", "protection-latency", "--quick", "--out", "out"];
    let tables = text(succeed(&mut command(&machine, &arguments)));
    assert!(tables.contains("NOVA metadata"), "{tables}");
    assert!(!tables.contains(", write-protect"), "{tables}");
    assert_eq!(accelerators(&machine), ["kvm"; 4]);
    let report = fs::read_to_string(machine.directory().join("out/report.html")).unwrap();
    assert!(report.contains("KVM without protection keys"));

    // Where the user's own mode needs them, the others must be measured as it is.
    let mut asked = command(&machine, &["--mount-options", "write-protect"]);
    succeed(asked.args(["bench", "example", "--quick"]));
    assert_eq!(accelerators(&machine), ["tcg"; 2]);
}

#[test]
fn a_machine_beyond_the_hosts_physical_addresses_takes_tcg() {
    // With QEMU's holes and margins, 36 bits have room for an image of 16 GiB, and not of 32.
    let machine = on_kvm("phys-bits=36", "").without("--size");
    for (size, accelerator) in [(16 << 30, "kvm"), (32 << 30, "tcg")] {
        fs::remove_file(machine.image()).unwrap();
        let image = nova::Image::create(machine.image(), size, true).unwrap();
        let platform = std::sync::Arc::new(nova::HostPlatform);
        nova::format(std::sync::Arc::new(image), platform, &Default::default()).unwrap();
        let output = succeed(&mut command(&machine, &["-c", "echo ran > f; cat f"]));
        assert_eq!(output, b"ran\n");
        assert_eq!(accelerators(&machine), [accelerator]);
    }
    let mut insisting = command(&machine, &["--accel", "kvm"]);
    refuses(&mut insisting, 125, "need 37 bits of physical address");
}

#[test]
fn a_qemu_that_pauses_ends_the_run_with_the_cause() {
    let second_monitor = r#"set -- "$@" -qmp unix:monitor,server=on,wait=off
        cat complaint >&2 2> /dev/null"#;
    let machine = on_kvm(NEW_CPU, second_monitor);
    let registers = "RAX=0000000000000000 RBX=0000000000000001\nRSI=0000000000000002\n";
    for (complaint, cause) in [
        (
            "error: kvm run failed Bad address",
            "the host's disk is full, or the file has shrunk\n",
        ),
        (
            "KVM internal error. Suberror: 1",
            "paused the guest: KVM internal error. Suberror: 1\n",
        ),
    ] {
        let complaint = format!("{complaint}\n{registers}");
        fs::write(machine.directory().join("complaint"), complaint).unwrap();
        let mut run = Run::start(command(&machine, &["-c", "echo up; sleep 999"]));
        assert_eq!(run.read_line(), "up");
        // By way of the directory's descriptor, since a socket's path must be short.
        let directory = fs::File::open(machine.directory()).unwrap();
        let number = std::os::fd::AsRawFd::as_raw_fd(&directory);
        let mut monitor = UnixStream::connect(format!("/proc/self/fd/{number}/monitor")).unwrap();
        let stop = br#"{"execute": "qmp_capabilities"} {"execute": "stop"}"#;
        monitor.write_all(stop).unwrap();
        let output = run.finish();
        assert!(
            output.status.code() == Some(125) && text(&output.stderr).ends_with(cause),
            "{}",
            describe(&output)
        );
    }
}

/// Grants `MAP_SYNC` as a DAX file system does, and notes each sync.
const DAX: &str = r#"
    #include <sys/mman.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    void *mmap(void *at, size_t length, int rights, int flags, int fd, off_t offset) {
        if (flags & MAP_SYNC) flags = flags & ~(MAP_SYNC | MAP_SHARED_VALIDATE) | MAP_SHARED;
        return (void *)syscall(SYS_mmap, at, length, rights, flags, fd, offset);
    }
    int fdatasync(int fd) {
        return write(1, "synced\n", 7) < 0 ? -1 : syscall(SYS_fdatasync, fd);
    }
"#;

#[test]
fn an_image_on_a_dax_file_system_is_mapped_as_persistent_memory_and_synced() {
    let machine = on_kvm(
        NEW_CPU,
        r#"unset LD_PRELOAD
        [ ! -e no-libpmem ] || { echo "qemu: Invalid parameter 'pmem'" >&2; exit 1; }"#,
    );
    fs::write(machine.directory().join("dax.c"), DAX).unwrap();
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "dax.so", "dax.c"]);
    succeed(compiler.current_dir(machine.directory()));
    let run_on = |accelerator| command(&machine, &["--accel", accelerator, "-c", "echo ran"]);
    let run = || run_on("kvm");

    succeed(&mut run());
    succeed(run_on("tcg").env("LD_PRELOAD", "./dax.so"));
    assert!(!starts(&machine).concat().contains("pmem="));
    let output = succeed(run().env("LD_PRELOAD", "./dax.so"));
    assert!(starts(&machine)[0].contains(",pmem=on"));
    assert_eq!(text(output), "ran\nsynced\n");

    fs::write(machine.directory().join("no-libpmem"), "").unwrap();
    let output = run().env("LD_PRELOAD", "./dax.so").output().unwrap();
    let is_named = text(&output.stderr).contains("with libpmem");
    // A run that fails is synced too.
    assert!(
        is_named && output.stdout == b"synced\n",
        "{}",
        describe(&output)
    );
}
