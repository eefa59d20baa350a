//! One seeded program of file, lock and memory calls must print the same on Linux, in the guest and
//! through FUSE. `userspace-tests/linux/differential` has its source.
//!
//! The judge is a tmpfs of the test's own, so the host's disk does not matter. That and the changes
//! of user take root, or sudo. `DIFFERENTIAL_SEEDS=FIRST..END` chooses other seeds.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::ops::Range;
use std::process::Command;
use std::{env, fs, thread};

use super::{in_project, quietly};
use crate::machine::{Machine, succeed, text};
use crate::programs;

const QUICK_SEEDS: Range<usize> = 0..60;
const SEEDS_PER_MOUNT: usize = 100;
const CALLS_PER_SEED: usize = 500;

/// The program's name for an accepted difference, and the words in which the manual gives it.
type Difference = (&'static str, &'static str);

const IN_THE_GUEST: &[Difference] = &[
    (
        "only-reads-are-accesses",
        "Only reads and listings move an access time",
    ),
    ("access-mode-3", "Access mode 3"),
    ("populate-private", "copies no page of a private one"),
    ("special-locks", "Only the regular files and directories"),
    ("umask-first", "The umask comes first"),
    ("private-pages", "A private mapping keeps the pages"),
    ("removed-parent", "`..` of a removed directory"),
    ("whiteout", "`RENAME_WHITEOUT`"),
];
const THROUGH_FUSE: &[Difference] = &[
    ("cached-reads", "not when the page cache answers it"),
    ("cached-stores", "once its page is written back"),
    ("capabilities", "drops `security.capability`"),
    ("empty-chown", "`chown(f, -1, -1)`"),
    ("nodev", "`nodev`"),
    ("whiteout", "`RENAME_WHITEOUT`"),
];

#[test]
fn the_guest_answers_as_linux_does() {
    compare(IN_THE_GUEST, "docs/linux.md", |machine, command| {
        let printed = text(succeed(machine.command(&["exec"]).args(command)));
        machine.assert_clean();
        printed
    });
}

#[test]
fn fuse_answers_as_linux_does() {
    let script = r#"novafs=$1; shift; mkdir mounted
        "$novafs" mkfs image --size 256M --sparse >/dev/null
        "$novafs" mount image mounted >/dev/null & server=$!
        until mountpoint -q mounted; do kill -0 $server; sleep 0.1; done
        (cd mounted; "$@")
        umount mounted; wait $server
        "$novafs" fsck image >/dev/null"#;
    let novafs = programs::novafs();
    compare(THROUGH_FUSE, "docs/novafs.md", |machine, command| {
        let arguments = [novafs.get_program()]
            .into_iter()
            .chain(command.iter().map(OsStr::new));
        quietly(in_tmpfs(machine, script).args(arguments))
    });
}

/// Runs a script as root in a new tmpfs. Its mounts and processes vanish with it, however it ends.
fn in_tmpfs(machine: &Machine, script: &str) -> Command {
    let is_root = text(succeed(Command::new("id").arg("-u"))) == "0\n";
    let mut command = Command::new(if is_root { "env" } else { "sudo" });
    let script = format!("mount -t tmpfs tmpfs \"$0\"; cd \"$0\"\n{script}");
    let directory = machine.directory().join("tmpfs");
    fs::create_dir_all(&directory).unwrap();
    command.args(["timeout", "-s", "KILL", "1500"]);
    command.args([
        "unshare",
        "--mount",
        "--pid",
        "--mount-proc",
        "--kill-child",
    ]);
    command.args(["sh", "-ec", &script]).arg(directory);
    command
}

fn compare(accepted: &[Difference], manual: &str, run: impl Fn(&Machine, &[String]) -> String) {
    let manual = fs::read_to_string(in_project(manual)).unwrap();
    let manual = Vec::from_iter(manual.split_whitespace()).join(" ");
    for (name, words) in accepted {
        assert!(manual.contains(words), "the manual does not list {name}");
    }
    let machine = Machine::new().size("256M").option("--timeout", "1500");
    let program = build(&machine);
    let on_linux = |command: &[String]| quietly(in_tmpfs(&machine, r#""$@""#).args(command));
    let lacking = on_linux(std::slice::from_ref(&program));
    for feature in lacking.lines() {
        // The harness hides what `eprintln!` says in a test that passes.
        let notice = format!("this host's Linux cannot judge {feature}, so that is left out\n");
        io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    let left_out = accepted
        .iter()
        .map(|(name, _)| *name)
        .chain(lacking.lines());
    let seeds = seeds();
    for first in seeds.clone().step_by(SEEDS_PER_MOUNT) {
        let count = SEEDS_PER_MOUNT.min(seeds.end - first);
        let mut command = vec![program.clone(), first.to_string(), count.to_string()];
        command.extend(left_out.clone().map(String::from));
        let (expected, actual) = thread::scope(|scope| {
            let expected = scope.spawn(|| on_linux(&command));
            let actual = run(&machine, &command);
            (expected.join().unwrap(), actual)
        });
        assert_eq!(expected.matches("\nended with status 0\n").count(), count);
        assert!(expected.matches(") = ").count() >= count * CALLS_PER_SEED);
        assert_same(&expected, &actual);
    }
    println!(
        "{} calls or more had the same answers",
        seeds.len() * CALLS_PER_SEED
    );
}

fn seeds() -> Range<usize> {
    env::var("DIFFERENTIAL_SEEDS").map_or(QUICK_SEEDS, |seeds| {
        let (first, end) = seeds
            .split_once("..")
            .expect("seeds are given as FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

fn build(machine: &Machine) -> String {
    let files = fs::read_dir(in_project("userspace-tests/linux/differential")).unwrap();
    let files = files.map(|file| file.unwrap().path());
    let program = machine.directory().join("differential");
    let mut compiler = Command::new("cc");
    compiler
        .args(["-O1", "-Wall", "-static", "-o"])
        .arg(&program);
    succeed(compiler.args(files.filter(|file| file.extension() == Some("c".as_ref()))));
    program.into_os_string().into_string().unwrap()
}

/// Shows the first difference of each episode, since all that follows from one differs too.
fn assert_same(expected: &str, actual: &str) {
    let episodes = expected.split("seed ").zip(actual.split("seed "));
    let differences = String::from_iter(episodes.filter_map(|(expected, actual)| {
        let mut lines = (1..).zip(expected.lines().zip(actual.lines()));
        let (number, (right, wrong)) = lines.find(|(_, (right, wrong))| right != wrong)?;
        let seed = expected.lines().next()?;
        Some(format!(
            "seed {seed}, line {number}\n  Linux: {right}\n  NOVA:  {wrong}\n"
        ))
    }));
    assert!(expected == actual, "{differences}");
}
