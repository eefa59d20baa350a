//! `novafs`: NOVA images on the host. Each command is a module with its arguments and a `run`,
//! which translates between the host and the `nova` library.

#![forbid(unsafe_code)]

mod browse;
mod copy;
mod fsck;
mod fuse;
mod image;
mod inject;
mod inspect;
mod mkfs;
mod show;
mod snapshot;

use std::io;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

/// Makes, reads, checks and mounts NOVA images.
#[derive(Parser)]
#[command(
    name = "novafs",
    version,
    after_help = "Example:
  novafs mkfs nova.img --size 1G
  novafs put nova.img notes.txt /
  novafs ls -l nova.img"
)]
enum Command {
    Mkfs(mkfs::Mkfs),
    Ls(browse::Ls),
    Cat(browse::Cat),
    Put(copy::Put),
    Get(copy::Get),
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
    Fsck(fsck::Fsck),
    Scrub(fsck::Scrub),
    Inspect(inspect::Inspect),
    #[command(subcommand)]
    Inject(inject::Inject),
    Mount(fuse::Mount),
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Fsck(command) => return command.run().map(ExitCode::from),
            Self::Scrub(command) => return command.run().map(ExitCode::from),
            Self::Put(command) => return command.run(),
            Self::Get(command) => return command.run(),
            Self::Ls(command) => return command.run(),
            Self::Mkfs(command) => command.run()?,
            Self::Cat(command) => command.run()?,
            Self::Snapshot(command) => command.run()?,
            Self::Inspect(command) => command.run()?,
            Self::Inject(command) => command.run()?,
            Self::Mount(command) => command.run()?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn main() -> ExitCode {
    nova_manual::write_if_asked(Command::command);
    // To a caller of fsck(8), the usual statuses 1 and 2 would mean "repaired".
    let name = std::env::args_os().nth(1).unwrap_or_default();
    let (misused, failed) = if name == "fsck" || name == "scrub" {
        (
            fsck::Status::Misused.into(),
            fsck::Status::CouldNotRun.into(),
        )
    } else {
        (ExitCode::from(2), ExitCode::FAILURE)
    };
    match Command::try_parse().map(Command::run) {
        Ok(Ok(status)) => status,
        Ok(Err(error)) => {
            if !reader_has_gone(&error) {
                show::error(&error);
            }
            failed
        }
        Err(error) if !error.use_stderr() => error.exit(),
        Err(error) => {
            explain_misuse(&error);
            misused
        }
    }
}

/// As in `novafs cat ... | head`, which deserves no message.
fn reader_has_gone(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<io::Error>();
    error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Prints the cause of a usage error on one line, or the help if there were no arguments.
fn explain_misuse(error: &clap::Error) {
    let text = error.to_string();
    if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        return eprint!("{text}");
    }
    let cause = text.trim_start_matches("error: ").split("\n\n").next();
    let lines: Vec<_> = cause.unwrap_or_default().lines().map(str::trim).collect();
    show::error(&anyhow::anyhow!("{} (see --help)", lines.join(" ")));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_examples_parse(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string);
        let help = help.unwrap_or_else(|| panic!("{command} has no example"));
        let examples: Vec<_> = help
            .lines()
            .filter(|line| line.starts_with("  novafs "))
            .collect();
        assert!(!examples.is_empty(), "{command} has no example");
        for example in examples {
            let parsed = Command::try_parse_from(example.split_whitespace());
            assert!(parsed.is_ok(), "{example}");
        }
        command.get_subcommands().for_each(assert_examples_parse);
    }

    fn assert_takes_devices(command: &clap::Command) {
        let is_device = |argument: &clap::Arg| argument.get_long() == Some("device");
        assert!(
            command.has_subcommands() || command.get_arguments().any(is_device),
            "{command} lacks --device"
        );
        command.get_subcommands().for_each(assert_takes_devices);
    }

    #[test]
    fn every_command_takes_further_devices() {
        assert_takes_devices(&Command::command());
    }

    #[test]
    fn every_help_has_an_example_that_parses() {
        assert_examples_parse(&Command::command());
    }
}
