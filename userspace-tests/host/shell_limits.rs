//! The shell in the smallest machine, with deep trees, wide directories and long commands.

use std::sync::Arc;

use nova::{Credentials, FileSystem, HostPlatform, Image, NewFile, Node};

use crate::machine::{Machine, describe, input, succeed, text};
use crate::shell::transcript;

fn smallest() -> Machine {
    Machine::new()
        .cpus(1)
        .without("--size")
        .option("--memory", "64M")
}

/// The smallest machine, with an image that the host has filled, which is far quicker.
fn holding(populate: impl FnOnce(&FileSystem)) -> Machine {
    let machine = smallest();
    let image = Arc::new(Image::create(machine.image(), 1 << 30, true).unwrap());
    let mut options = nova::FormatOptions::default();
    options.protection = nova::Protection::None;
    nova::format(image.clone(), Arc::new(HostPlatform), &options).unwrap();
    let fs = FileSystem::mount(image, Arc::new(HostPlatform), &Default::default()).unwrap();
    populate(&fs);
    fs.unmount().unwrap();
    machine
}

fn create(fs: &FileSystem, at: &Node, name: &str, what: NewFile) -> Node {
    let created = fs.create(at, name.as_bytes(), what, 0o755, &Credentials::ROOT);
    created.unwrap()
}

/// `d/d/d…`, with the directory `e` and then the file `f` after each `d` if it is `bushy`.
fn add_chain(fs: &FileSystem, depth: usize, bushy: bool) {
    let mut at = create(fs, fs.root(), "d", NewFile::Directory);
    for _ in 1..depth {
        let inner = create(fs, &at, "d", NewFile::Directory);
        if bushy {
            create(fs, &at, "e", NewFile::Directory);
            create(fs, &at, "f", NewFile::File);
        }
        at = inner;
    }
}

/// From each table that `df` has printed.
fn inodes(output: &str) -> Vec<usize> {
    let count = |row: &str| row.split_whitespace().nth(4)?.parse().ok();
    output.lines().filter_map(count).collect()
}

#[test]
fn a_tree_100_000_deep_is_removed() {
    let machine = holding(|fs| add_chain(fs, 100_000, false));
    assert_eq!(machine.shell("rm -r d; ls"), "");
    machine.assert_clean();
}

#[test]
fn a_tree_deeper_than_any_path_is_copied_and_removed() {
    const DEPTH: usize = 2500;
    let machine = holding(|fs| add_chain(fs, DEPTH, true));
    let half = ["d"; DEPTH / 2 - 1].join("/");
    let script = format!("df; cp -r d c; df; rm -r d; ls; cd c/{half}; cd {half}; ls . d");
    let output = machine.shell(&script);
    let counts = inodes(&output);
    assert_eq!(counts[1] - counts[0], 3 * DEPTH - 2);
    assert!(output.ends_with("\nc\n.:\nd\ne\nf\n\nd:\n"), "{output}");
    machine.assert_clean();
}

/// The clock counts instructions, and each file keeps the time at which it was made.
#[test]
fn ten_times_the_depth_takes_ten_times_the_instructions() {
    let costs = [200, 2000].map(|depth| {
        let path = vec!["d"; depth].join("/");
        let script = format!("mkdir -p {path}; > 1; cp -r d c; > 2; rm -r d; > 3; stat ?");
        let machine = smallest().size("128M").without("--cpus");
        let output = text(succeed(&mut machine.command(&["--icount", "-c", &script])));
        let seconds = |line: &str| {
            let clock = line.strip_prefix(" Created: ")?.split(' ').nth(1)?;
            let parts = clock.split(':').map(|part| part.parse::<f64>().unwrap());
            parts.reduce(|sum, part| sum * 60.0 + part)
        };
        let times = Vec::from_iter(output.lines().filter_map(seconds));
        [0, 1].map(|step| (times[step + 1] - times[step]).rem_euclid(86_400.0))
    });
    println!("seconds for cp -r and rm -r: {costs:?}");
    for (shallow, deep) in costs[0].iter().zip(costs[1]) {
        assert!(deep < 15.0 * shallow, "{costs:?}");
    }
}

#[test]
fn a_copy_never_follows_a_symlink_out_of_its_target() {
    transcript(
        &Machine::new(),
        "
        $ mkdir -p from/d/inner to/from elsewhere; ln -s /elsewhere to/from/d
        $ cp -r from to; ls elsewhere
        cp: from: d: File exists
    ",
    );
}

#[test]
fn a_directory_too_large_to_hold_is_listed_in_order() {
    const COUNT: usize = 70_000;
    let name = |number: usize| format!("{number:0100}");
    let machine = holding(|fs| {
        let directory = create(fs, fs.root(), "d", NewFile::Directory);
        for number in 0..COUNT {
            create(fs, &directory, &name(number * 7919 % COUNT), NewFile::File);
        }
    });
    let output = machine.try_shell("ls -l d; echo d/*69999; rm d/*; echo $?; ls d/*69999");
    let errors = text(&output.stderr);
    assert!(errors.contains("more --memory"), "{errors}");
    let last = format!("d/{}", name(COUNT - 1));
    let expected = (0..COUNT).map(name).chain([last.clone(), "1".into(), last]);
    let listing = text(output.stdout);
    let names = listing.lines().filter_map(|line| line.rsplit(' ').next());
    assert!(names.eq(expected));
}

#[test]
#[ignore = "it takes minutes; make soak runs it"]
fn a_directory_of_800_000_names_is_listed_and_removed() {
    const COUNT: usize = 800_000;
    let name = |number: usize| format!("f{number:06}");
    let machine = holding(|fs| {
        let directory = create(fs, fs.root(), "d", NewFile::Directory);
        for number in 0..COUNT {
            create(fs, &directory, &name(number * 7919 % COUNT), NewFile::File);
        }
    });
    let machine = machine.option("--timeout", "3600");
    let listing = machine.shell("ls d; rm -r d; ls");
    assert!(listing.lines().eq((0..COUNT).map(name)));
    machine.assert_clean();
}

#[test]
fn a_wildcard_lists_no_directory_in_which_it_needs_one_name() {
    let machine = Machine::new().option("--mount-options", "counters");
    machine.shell("mkdir -p a/d b/d c/d; touch a/d/f c/d/f file");
    let lists = |pattern: &str, expected| {
        let output = machine.shell(&format!("echo {pattern}; counters"));
        assert_eq!(output.lines().next(), Some(expected));
        let count = output.lines().find(|line| line.starts_with("list: "));
        count.unwrap().to_owned()
    };
    assert_eq!(lists("*/d/f", "a/d/f c/d/f"), lists("?", "a b c"));
    lists(
        "*/ */d/. */../fi*",
        "a/ b/ c/ a/d/. b/d/. c/d/. a/../file b/../file c/../file",
    );
}

#[test]
fn a_command_too_long_for_the_memory_is_refused() {
    let machine = smallest().size("32M");
    let text_alone = format!("echo {}", "x".repeat(130_000));
    assert_eq!(machine.shell(&text_alone).len(), 130_001);
    let output = machine.try_shell(&"a;".repeat(65_000));
    let errors = text(&output.stderr);
    assert!(
        output.status.code() == Some(2) && errors.contains("more --memory"),
        "{errors}"
    );
}

#[test]
fn a_quotation_may_span_lines_that_hold_other_quotes() {
    let script = b"echo 'a\nb\n\"\nc' \"d\n'\ne\"\necho f\n";
    let machine = Machine::new();
    let output = succeed(machine.command(&[]).stdin(input(script)));
    assert_eq!(text(output), "a\nb\n\"\nc d\n'\ne\nf\n");
}

#[test]
fn a_program_too_large_for_the_memory_is_refused() {
    let output = smallest()
        .size("32M")
        .try_shell("truncate -s 60M p; chmod +x p; ./p");
    assert!(
        output.status.code() == Some(126) && text(&output.stderr).contains("more --memory"),
        "{}",
        describe(&output)
    );
}
