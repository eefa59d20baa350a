//! Scripts for `exec`, as people save them, and the shell that they and their programs expect.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::bad_input::refuses;
use crate::machine::{Machine, succeed, text};

#[test]
fn a_first_line_that_linux_cannot_use_is_explained() {
    let machine = Machine::new();
    let path = machine.directory().join("script");
    for (contents, cause) in [
        (&b"\xef\xbb\xbf#!/bin/sh\n"[..], "byte-order mark"),
        (b"\xff\xfe#\0!\0/\0", "UTF-16"),
        (b"\0#\0!\0/", "UTF-16"),
        (b"\n #!/bin/sh\n", "blank space before its #!"),
        (b"#!/bin/sh\r\necho\r\n", "carriage return"),
        (b"#!/usr/bin/env sh\r\n", "carriage return"),
        (b"#!/bin/sh\recho\r", "carriage return"),
    ] {
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        refuses(&mut machine.exec(&[], &["./script"]), 126, cause);
    }
    assert!(!machine.image().exists());
}

#[test]
fn whichever_shell_is_brought_is_bin_sh() {
    let machine = Machine::new();
    let system = r#"BEGIN { exit system("echo ran") }"#;
    assert_eq!(machine.sh(&[], &format!("awk '{system}'")), "ran\n");
    let output = succeed(&mut machine.exec(&["sh"], &["env", "/bin/sh", "-c", "echo ran"]));
    assert_eq!(text(output), "ran\n");
}

#[test]
fn a_program_has_the_path_under_bin_that_it_has_on_the_host() {
    let output = succeed(&mut Machine::new().exec(&["echo"], &["env", "/bin/echo", "ran"]));
    assert_eq!(text(output), "ran\n");
}

#[test]
fn libraries_are_brought_from_the_path_that_env_sets() {
    let machine = Machine::new();
    let build =
        "mkdir lib; echo 'int answer(void) { return 42; }' | cc -shared -xc -o lib/liba.so -
        echo 'int answer(void); int main(void) { return answer(); }' | cc -xc - -Llib -la";
    let mut shell = std::process::Command::new("sh");
    succeed(shell.args(["-ec", build]).current_dir(machine.directory()));
    let variable = format!("LD_LIBRARY_PATH={}/lib", machine.directory().display());
    let mut run = machine.command(&["exec", "--env", &variable, "./a.out"]);
    assert_eq!(run.status().unwrap().code(), Some(42));
}
