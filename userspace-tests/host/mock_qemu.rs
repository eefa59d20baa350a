//! A QEMU whose KVM is TCG in disguise, so that these tests run on any host.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::{env, fs};

use crate::machine::Machine;

/// Puts a shell script with this name in the machine's directory.
pub fn install(machine: &Machine, name: &str, script: &str) {
    let path = machine.directory().join(name);
    // Through a process of its own: a descriptor that another test's fork had inherited from us
    // would make the script too busy to run.
    let mut writer = Command::new("sh");
    writer.args(["-c", "printf '#!/bin/sh\\n%s\\n' \"$1\" > \"$0\""]);
    assert!(writer.arg(&path).arg(script).status().unwrap().success());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
}

/// `nova-qemu`, set to find the machine's scripts first on PATH, and with a cache of its own.
pub fn command(machine: &Machine, arguments: &[&str]) -> Command {
    let (directory, path) = (machine.directory(), env::var("PATH").unwrap());
    let mut command = machine.command(arguments);
    command.env("PATH", format!("{}:{path}", directory.display()));
    command.env("XDG_CACHE_HOME", directory);
    command
}

/// A QEMU that notes its arguments for [`starts`], and runs `prelude`, which may change them. Its
/// KVM has the host's CPU, whatever it is asked for: `-cpu max` with `features`.
pub fn install_qemu(machine: &Machine, features: &str, prelude: &str) {
    let script = format!(
        r#"PATH=${{PATH#*:}}
        echo "$*" >> starts
        {prelude}
        case "$*" in *'-accel kvm'*)
            for argument; do
                shift
                case $argument in
                kvm) argument=tcg ;;
                max | max,*) argument=max,{features} ;;
                esac
                set -- "$@" "$argument"
            done
        esac
        exec qemu-system-x86_64 "$@""#
    );
    install(machine, "qemu-system-x86_64", &script);
}

/// The arguments of each QEMU since the last call.
pub fn starts(machine: &Machine) -> Vec<String> {
    let path = machine.directory().join("starts");
    let starts = fs::read_to_string(&path).unwrap_or_default();
    fs::write(path, "").unwrap();
    starts.lines().map(String::from).collect()
}
