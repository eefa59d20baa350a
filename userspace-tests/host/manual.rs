//! The manual's transcripts are run as they are written, and its links lead somewhere.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use crate::machine::{CACHE, Machine, succeed, text};
use crate::programs::novafs;

fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// Runs each `$ command` in the page's `console` blocks, and compares the lines below it.
fn run_transcripts(page: &str) {
    let (page, machine) = (
        fs::read_to_string(checkout().join(page)).unwrap(),
        Machine::new(),
    );
    let tools = Path::new(novafs().get_program())
        .parent()
        .unwrap()
        .to_owned();
    let path = format!("{}:{}", tools.display(), env::var("PATH").unwrap());
    let blocks = page
        .split("```console")
        .skip(1)
        .map(|rest| rest.split("\n```").next().unwrap());
    let steps = Vec::from_iter(blocks.flat_map(|block| block.split("\n$ ").skip(1)));
    assert!(!steps.is_empty());
    for step in steps {
        let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
        let mut shell = Command::new("timeout");
        shell
            .args(["300", "sh", "-c", command])
            .stdin(Stdio::null());
        shell.current_dir(machine.directory()).env("PATH", &path);
        let output = text(succeed(shell.env("XDG_CACHE_HOME", &*CACHE)));
        assert_eq!(output.trim_end(), expected, "{command}");
    }
}

#[test]
fn the_readmes_transcript_holds() {
    run_transcripts("README.md");
}

#[test]
fn the_transcript_of_a_machine_check_holds() {
    run_transcripts("docs/commands.md");
}

#[test]
fn every_link_leads_to_a_file() {
    let pages = fs::read_dir(checkout().join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let pages = pages.filter(|page| page.extension().is_some_and(|ending| ending == "md"));
    for page in pages.chain([checkout().join("README.md")]) {
        for rest in fs::read_to_string(&page).unwrap().split("](").skip(1) {
            let target = rest.split([')', '#']).next().unwrap();
            let exists = target.starts_with("https:") || page.with_file_name(target).exists();
            assert!(exists, "{page:?} links to {target}");
        }
    }
}

#[test]
fn both_tools_write_man_pages_and_completions() {
    let machine = Machine::new();
    for mut tool in [machine.command(&[]), novafs()] {
        succeed(tool.env("NOVA_WRITE_MANUAL", machine.directory()));
    }
    for (file, word) in [
        ("man/man1/nova-qemu.1", "icount"),
        ("man/man1/novafs-snapshot-rollback.1", "force"),
        ("bash-completion/completions/nova-qemu", "--mount-options"),
        ("zsh/vendor-completions/_novafs", "--repair"),
    ] {
        assert!(
            fs::read_to_string(machine.directory().join(file))
                .unwrap()
                .contains(word)
        );
    }
}
