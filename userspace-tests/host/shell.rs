//! The shell's commands. Each test is a transcript: lines after `$ ` are typed, and the others are
//! what must come out, errors included. In those, `…` stands for any text.

use std::{fs, iter};

use crate::machine::{Machine, Run, input, text};

#[track_caller]
pub fn transcript(machine: &Machine, transcript: &str) {
    let lines = Vec::from_iter(transcript.trim().lines().map(str::trim_start));
    let typed = lines.iter().filter_map(|line| line.strip_prefix("$ "));
    let echoed = |line: &str| format!("echo '$ {}'\n{line}\n", line.replace('\'', r"'\''"));
    let script: String = typed.map(echoed).collect();

    let path = machine.directory().join("transcript");
    let both = fs::File::create(&path).unwrap();
    let mut runner = machine.command(&[]);
    runner
        .stdin(input(script.as_bytes()))
        .stdout(both.try_clone().unwrap())
        .stderr(both);
    let status = runner.status().unwrap();
    let seen = text(fs::read(path).unwrap());
    let mut seen_lines = seen.lines().map(str::trim_start);
    for expected in lines {
        let line = seen_lines.next().unwrap_or("(the end)");
        assert!(
            matches(expected, line),
            "expected: {expected}\n   found: {line}\nin:\n{seen}"
        );
    }
    assert!(
        seen_lines.next().is_none() && status.success(),
        "{status} after:\n{seen}"
    );
}

fn matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('…') else {
        return pattern == line;
    };
    let Some(line) = line.strip_prefix(start) else {
        return false;
    };
    (0..=line.len())
        .filter_map(|skipped| line.get(skipped..))
        .any(|tail| matches(rest, tail))
}

#[test]
fn syntax() {
    transcript(
        &Machine::new(),
        r#"
        $ echo 'a  b' "c;d" e\ f $'\x41' -n --help # comment
        a  b c;d e f A -n --help
        $ false && echo no; echo $?; true && false || echo yes
        1
        yes
        $ echo one > f; echo two >> f; cat < f; > f; cat f
        one
        two
        $ cat missing 2> errors; cat errors; cat missing 2> /dev/null; echo $?
        cat: missing: No such file or directory
        1
        $ echo lost > no/f; echo $?
        no/f: No such file or directory
        1
        $ touch a.c b.c; echo *.c ?.c '*.c' *.h
        a.c b.c a.c b.c *.c *.h
        $ frobnicate; echo $?
        frobnicate: no such command; `help` lists them
        127
        $ ls -z; echo $?; mv a; pwd x; truncate f -s
        ls: -z is not one of its options; usage: ls [-1adhil] [PATH]...
        2
        mv: an argument is missing; usage: mv …
        pwd: unexpected argument x; usage: pwd
        truncate: -s needs a value; usage: truncate …
        $ touch -- -l; ls -- -l; mkdir --help
        -l
        Usage: mkdir [-p] DIRECTORY...
        Make directories.
        -p, --parents  …
    "#,
    );
}

#[test]
fn a_script_with_a_syntax_error_does_nothing() {
    let machine = Machine::new();
    let output = machine.try_shell("touch made; ls | wc");
    assert_eq!(output.status.code(), Some(2));
    assert!(text(output.stderr).starts_with("syntax error: this shell has no pipes"));
    assert_eq!(machine.shell("ls; exit; echo never"), "");
}

#[test]
fn what_the_shell_lacks_is_never_taken_for_something_else() {
    let machine = Machine::new();
    for (script, cause) in [
        ("if false\nthen\ntouch made\nfi", "no if, for, while"),
        ("touch made 3> log", "no other streams"),
        ("touch made\recho done\r", "carriage return"),
    ] {
        let output = machine.try_shell(script);
        let errors = text(output.stderr);
        assert!(errors.contains(cause), "{errors}");
        assert_eq!(output.status.code(), Some(2));
    }
    transcript(
        &machine,
        "
        $ df missing; chmod -R 755 .; ls
        df: missing: No such file or directory
        chmod: -R is not a mode …
    ",
    );
}

#[test]
fn help_and_the_manual_cover_every_command() {
    let machine = Machine::new();
    let help = machine.shell("help");
    let names = help
        .lines()
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let script: String = names
        .filter(|name| !name.is_empty())
        .map(|name| format!("help {name};"))
        .collect();
    let usages = machine.shell(&script);
    let usages = Vec::from_iter(
        usages
            .lines()
            .filter_map(|line| line.strip_prefix("Usage: ")),
    );
    assert!(usages.len() > 30, "{usages:?}");
    let manual = include_str!("../../docs/commands.md").replace("\\|", "|");
    for usage in usages {
        assert!(
            manual.contains(&format!("`{usage}`")),
            "docs/commands.md lacks {usage}"
        );
    }
}

#[test]
fn files_and_directories() {
    transcript(
        &Machine::new(),
        r"
        $ mkdir -p a/b; cd a; pwd; echo text > f; cp f b; cp f g; mv g b/h; cd; ls a a/b a/f
        /scheme/nova/a
        a/f

        a:
        b
        f

        a/b:
        f
        h
        $ ln -s f a/link; cp -r a c; rm -r a; cat c/b/h c/link; readlink c/link
        text
        text
        f
        $ cp c d; cp -r c c/b; cp c/f c/link; cat c/f >> c/f; cat c/f
        cp: c: is a directory; cp -r copies those
        cp: c: a directory cannot be copied into itself
        cp: c/f: c/link: the source and the target are the same file
        cat: c/f: it is also the output, and would grow without end
        text
        $ rmdir c; rm c; rm -r . / c/..; rm -f none; rm none c/f; ls c
        rmdir: c: Directory not empty
        rm: c: is a directory; rm -r removes those
        rm: .: rm leaves '.', '..' and the root alone
        rm: /: rm leaves '.', '..' and the root alone
        rm: c/..: rm leaves '.', '..' and the root alone
        rm: none: No such file or directory
        b
        link
        $ echo 1 > x; echo 2 > y; mv -n x y; mv -x x y; cat x y; mv x y z; mv x y; cat y
        mv: x: to y: File exists
        2
        1
        mv: z: with several sources, the target must be a directory
        2
        $ touch .hidden; rm -r c; ls; ls -a
        y
        .hidden
        y
        $ df; ps
        SIZE …USED …FREE …USE …INODES  MOUNTED ON
        …M …% …  /scheme/nova
        PID  UID  THREADS  MEMORY  NAME
        1 … init
        … console
        … pmem
        … service
        … shell
    ",
    );
}

#[test]
fn links_nodes_and_attributes() {
    transcript(
        &Machine::new(),
        r"
        $ echo text > f; ln f hard; ln -s f soft; mkfifo pipe; mknod null c 1 3; mknod disk b 4660 70000
        $ chmod 640 f; chmod u+xs,o=r hard; chmod -r pipe; chown 1000:100 null; chown -h :7 soft
        $ touch -h -d '2024-05-17 09:30' *; touch -m -d @-1 disk; ls -l
        brw-r--r--  1     0    0  4660,70000  1969-12-31 23:59:59  disk
        -rwsr--r--  2     0    0           5  2024-05-17 09:30:00  f
        -rwsr--r--  2     0    0           5  2024-05-17 09:30:00  hard
        crw-r--r--  1  1000  100         1,3  2024-05-17 09:30:00  null
        p-w-------  1     0    0           0  2024-05-17 09:30:00  pipe
        lrwxrwxrwx  1     0    7           1  2024-05-17 09:30:00  soft -> f
        $ touch -a -d 2001-02-03T04:05:06.5+01:00 f; stat -L soft
        File: soft
        Type: regular file
        Size: 5
        Stored: 4096
        Inode: …
        Links: 2
        Mode: 4744 -rwsr--r--
        Owner: 0:0
        Accessed: 2001-02-03 03:05:06.500000000 UTC
        Modified: 2024-05-17 09:30:00.000000000 UTC
        Changed: 2… UTC
        Created: 2… UTC
        $ chmod 999 f; chown bob f; touch -d 01/02/2024 f; readlink f; ln f hard
        chmod: 999 is not a mode such as 640 or u+x; usage: …
        chown: bob is not an owner such as 1000, 1000:100 or :100; usage: …
        touch: 01/02/2024 is not a time such as …
        readlink: f: Invalid argument
        ln: f: as hard: File exists
        $ xattr set f user.b $'blue\n'; xattr set f user.a ''; xattr list hard; xattr get f user.b
        user.a
        user.b
        blue
        $ xattr remove f user.b; xattr get f user.b; xattr list f
        xattr: f: user.b: No data available
        user.a
    ",
    );
}

#[test]
fn sizes_and_allocation() {
    let machine = Machine::new();
    let measure = |change: &str| format!("{change}; stat f;");
    let changes = [
        "truncate -s 1.5G f",
        "truncate -s 8K f; truncate -s +4K f; truncate --size=-1 f",
        "fallocate -l 16K f",
        "fallocate -n -o 16K -l 16K f",
        "fallocate -p -l 8K f",
        "fallocate -z -l 40K f",
    ];
    let output = machine.shell(&changes.map(measure).concat());
    let field = |label| {
        Vec::from_iter(
            output
                .lines()
                .filter_map(|line| line.trim().strip_prefix(label)),
        )
    };
    assert_eq!(
        field("Size: "),
        ["1610612736", "12287", "16384", "16384", "16384", "40960"]
    );
    assert_eq!(
        field("Stored: "),
        ["0", "0", "16384", "32768", "24576", "40960"]
    );
}

#[test]
fn a_full_device_is_an_error_and_no_more() {
    transcript(
        &Machine::new(),
        r"
        $ truncate -s 1G hole; cat hole > f; echo $?; rm f; echo fine > f; cat f
        cat: … No space left on device
        1
        fine
    ",
    );
}

#[test]
fn snapshots() {
    transcript(
        &Machine::new(),
        r"
        $ mkdir d; cd d; echo one > f; snapshot create first; echo two > f; snapshot create 'second one'
        $ rm f; cat /.snapshots/first/d/f; ls /.snapshots; echo x > /.snapshots/first/d/f
        one
        first
        second one
        /.snapshots/first/d/f: Read-only file system
        $ cp -r /d /.snapshots
        cp: /d: nothing can be copied into /.snapshots
        $ snapshot list
        TAKEN (UTC)          DELETING FREES  NAME
        2…K  first
        2…K  second one
        $ snapshot create first; snapshot delete third; snapshot rollback first; snapshot take x
        snapshot: first: …exists
        snapshot: third: …
        snapshot: first: …later…
        snapshot: that is none of its forms; usage: …
        $ snapshot rollback --force first; cat f; snapshot delete first; ls /.snapshots
        one
    ",
    );
}

#[test]
fn the_service_can_be_killed_under_the_shell() {
    let machine = Machine::new();
    transcript(
        &machine,
        r"
        $ mkdir d; cd d; echo kept > f; service restart; service restart; pwd; cat f
        /scheme/nova/d
        kept
        $ kill 1 2 99999; echo $?; kill 99999 x; service stop; true
        kill: 1: the machine cannot do without it; `exit` powers off
        kill: 2: the machine cannot do without it; `exit` powers off
        kill: 99999: no such process
        1
        kill: x is not a process id; …
        service: that is none of its forms; usage: service restart
    ",
    );

    let mut run = Run::start(machine.command(&[]));
    let mut service_after = |command: &str| {
        run.write_line(&format!("{command} && cat d/f && ps && echo end"));
        assert_eq!(run.read_line(), "kept");
        let lines =
            Vec::from_iter(iter::repeat_with(|| run.read_line()).take_while(|line| line != "end"));
        let service = lines
            .iter()
            .find(|line| line.ends_with(" service"))
            .unwrap();
        service.split_whitespace().next().unwrap().to_owned()
    };
    let first = service_after("true");
    let second = service_after(&format!("kill -9 {first}"));
    assert_ne!(first, second);
    assert_ne!(service_after("service restart"), second);
    assert!(run.finish().status.success());
}
