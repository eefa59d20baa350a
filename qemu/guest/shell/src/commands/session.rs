//! Commands about the shell itself.

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use nova_client as fs;

use crate::builtin::{Arguments, Builtin, MANY};
use crate::call::{About, Call, Failure, Outcome};
use crate::{interrupt, values};

const SYNTAX: &str = "\
`help COMMAND` shows its options. A path such as ./program runs a program.
Syntax:  a; b   a && b   a || b   > file   >> file   2> file   < file
         * ?   $?   # comment   'text'   \"text\"   $'line\\n\\xff'
Keys:    Tab completes, Up recalls, Ctrl-C interrupts, Ctrl-D powers off.";

pub const ALL: &[Builtin] = &[
    Builtin {
        usage: "cd [DIRECTORY]",
        about: "Change the current directory; with no argument, to the root",
        options: &[],
        operands: 0..=1,
        run: cd,
    },
    Builtin {
        usage: "pwd",
        about: "Print the current directory",
        options: &[],
        operands: 0..=0,
        run: |call| call.print_line(call.shown(&fs::current_dir()?)),
    },
    Builtin {
        usage: "echo [-n] [TEXT]...",
        about: "Print the arguments",
        options: &[("-n", "without a newline at the end")],
        operands: 0..=MANY,
        run: echo,
    },
    Builtin {
        usage: "sleep SECONDS",
        about: "Wait",
        options: &[],
        operands: 1..=1,
        run: sleep,
    },
    Builtin {
        usage: "true",
        about: "Succeed",
        options: &[],
        operands: 0..=MANY,
        run: |_| Ok(()),
    },
    Builtin {
        usage: "false",
        about: "Fail",
        options: &[],
        operands: 0..=MANY,
        run: |call| {
            call.status = 1;
            Ok(())
        },
    },
    Builtin {
        usage: "help [COMMAND]",
        about: "List the commands, or explain one",
        options: &[],
        operands: 0..=1,
        run: help,
    },
    Builtin {
        usage: "exit [STATUS]",
        about: "Unmount and power off",
        options: &[],
        operands: 0..=1,
        run: exit,
    },
];

fn cd(call: &mut Call) -> Outcome {
    let directory = call.operands.first().unwrap_or(&fs::MOUNT_POINT);
    fs::set_current_dir(directory).about(directory)
}

/// To `echo`, all but a first `-n` is text.
pub fn echo_arguments(words: &[Vec<u8>]) -> Arguments<'_> {
    let mut words = words.iter().map(Vec::as_slice).peekable();
    let options = words
        .next_if(|word| *word == b"-n")
        .map(|word| ("-n", word));
    Arguments {
        options: Vec::from_iter(options),
        operands: words.collect(),
    }
}

fn echo(call: &mut Call) -> Outcome {
    let mut line = call.operands.join(&b' ');
    line.extend((!call.has("-n")).then_some(b'\n'));
    call.print(line)
}

fn sleep(call: &mut Call) -> Outcome {
    let read = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
    interrupt::sleep(values::parse(
        call.operands[0],
        "a number of seconds",
        read,
    )?)
}

fn help(call: &mut Call) -> Outcome {
    if let Some(name) = call.operands.first() {
        return call.print(
            super::find(name)
                .ok_or("no such command")
                .about(name)?
                .help(),
        );
    }
    for (title, builtins) in super::GROUPS {
        call.print_line(title)?;
        for builtin in *builtins {
            call.print_line(format!("  {:<11}{}", builtin.name(), builtin.about))?;
        }
    }
    call.print_line(format!("\n{SYNTAX}"))
}

fn exit(call: &mut Call) -> Outcome {
    Err(Failure::Exit(match call.operands.first() {
        Some(status) => values::number(status, "a status from 0 to 255")?,
        None => call.last_status,
    }))
}
