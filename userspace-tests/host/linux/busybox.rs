//! BusyBox as a shell and as a set of tools, against the same binary on Linux.

use std::fs;

use super::{on_host, quietly};
use crate::machine::{Machine, input, succeed, text};

const MAKE_TREE: &str = r#"
    umask 022
    mkdir -p tree/a/b tree/empty
    seq 1 50000 > tree/a/numbers
    printf 'x\0\377\r\n' > 'tree/a/b/odd name'
    yes NOVA | dd of=tree/blocks bs=1000 count=300 iflag=fullblock 2>/dev/null
    dd if=tree/a/numbers of=tree/blocks bs=333 skip=7 seek=1200 count=50 conv=notrunc 2>/dev/null
    ln tree/blocks tree/a/again
    ln -s ../blocks tree/a/link
    chmod 600 tree/blocks
    find tree -exec touch -h -d @1000000000 {} +
"#;
const DESCRIBE_TREE: &str = r#"
    find tree | sort
    find tree ! -type d | sort | while read -r path; do stat -c '%n %F %a %h %s' "$path"; done
    find tree -type f -size +100k -mtime +1000 | sort
    find tree -type f -print0 | sort -z | xargs -0 sha256sum
    gzip -c < tree/a/numbers | sha256sum
"#;

#[test]
fn the_shell_reads_commands_and_runs_pipes_and_jobs() {
    let script = r#"
        seq 1 10000 | grep 7 | sort -r | head -n 2
        echo "$(echo inner | tr a-z A-Z) $((6 * 7))"
        { echo one; echo two >&2; } > log 2>&1; echo three >> log; cat log
        mkdir d; cd d; cat ../log | wc -l; cd ..
        cat <<END | rev
here
END
        sleep 1000 & kill $!; wait $! 2>/dev/null; echo "killed $?"
        (exit 3) & wait $!; echo "exited $?"
        mkfifo fifo; echo through > fifo & cat fifo; wait
        trap 'echo trapped' USR1; kill -USR1 $$
        yes | head -n 1
        missing 2>/dev/null; echo "missing $?"
        printf 'echo script "$1"\n' > script; chmod +x script; ./script argument
    "#;
    let machine = Machine::new();
    let mut shell = machine.exec(&[], &["busybox", "sh"]);
    let expected = "9997\n9987\nINNER 42\none\ntwo\nthree\n3\nereh\nkilled 143\nexited 3\nthrough\n\
                    trapped\ny\nmissing 127\nscript argument\n";
    assert_eq!(quietly(shell.stdin(input(script.as_bytes()))), expected);
}

#[test]
fn symlinks_and_parents_lead_from_one_file_system_to_another() {
    let script = r#"
        other=$(mktemp -d); here=$PWD
        ln -s "$other" out; ln -s "$here" "$other/back"; ln -s out/back/out/new chain
        echo one > chain; cat "$other/new" out/back/chain
        mkdir out/d; mv out/new out/d/moved; ln out/d/moved "$other/twin"; ls out/ out/d/../d
        rmdir out/ 2>/dev/null || echo kept
        ln -s /dev/null sink; echo lost > sink; stat -Lc %F sink; stat -c %F sink out/
        ln -s "$(readlink /proc/self/exe)" expr; ./expr 6 '*' 7
        ln -s "$other/loop" loop; ln -s "$here/loop" out/loop; cat loop 2>&1 | grep -o 'Too many'
        ln -s "$other/absent" dangling; (set -C; echo > dangling) 2>/dev/null || echo refused
        test ../../../../../../../dev/null -ef out/../../dev/null && echo same
        rm -r "$other"
    "#;
    let machine = Machine::new();
    let expected = on_host(script);
    assert!(
        expected.ends_with("42\nToo many\nrefused\nsame\n"),
        "{expected}"
    );
    assert_eq!(machine.sh(&[], script), expected);
}

#[test]
fn tar_gzip_find_sha256sum_and_dd_agree_with_the_host() {
    let machine = Machine::new();
    let expected = on_host(&[MAKE_TREE, DESCRIBE_TREE].concat());
    assert_eq!(expected.lines().count(), 22, "{expected}");
    assert_eq!(
        machine.sh(
            &[],
            &[MAKE_TREE, DESCRIBE_TREE, "tar czf tree.tgz tree"].concat()
        ),
        expected
    );

    // The host unpacks what the guest packed, and the other way round.
    let path = |name| {
        text(
            machine
                .directory()
                .join(name)
                .as_os_str()
                .as_encoded_bytes(),
        )
    };
    let (from_guest, from_host) = (path("guest.tgz"), path("host.tgz"));
    let packed = succeed(&mut machine.sh_command(&[], "cat tree.tgz"));
    fs::write(&from_guest, packed).unwrap();
    let repack = format!("tar xzf '{from_guest}'; tar czf '{from_host}' tree; {DESCRIBE_TREE}");
    assert_eq!(on_host(&repack), expected);
    let unpack = format!("rm -r tree; gzip -d | tar x; {DESCRIBE_TREE}");
    let mut guest = machine.sh_command(&[], &unpack);
    assert_eq!(
        quietly(guest.stdin(fs::File::open(from_host).unwrap())),
        expected
    );
    machine.assert_clean();
}
