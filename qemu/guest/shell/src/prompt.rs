//! Reads commands from standard input: through the line editor on a terminal, else line by line.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use nova_client as fs;
use nova_line::{Command, Editor, Host, Outcome as Edited, SyntaxError, parse, quote};
use runtime::eprint;

use crate::call::{Failure, Outcome};
use crate::shell::{Shell, names_in};
use crate::streams::{self, Stream};
use crate::{commands, interrupt, values};

const GREETING: &str = "NOVA shell. `help` lists the commands; `exit` or Ctrl-D powers off.";
const LONGEST_COMMAND: usize = 1 << 20;
const LONGEST_PROMPT_PATH: usize = 24;

/// Runs commands until `exit` or the end of the input.
pub fn run(shell: &mut Shell) -> Outcome {
    let interactive = shell.terminal.stdin && shell.terminal.stderr;
    let mut reader = Reader {
        input: shell.streams().input,
        editor: interactive.then(Editor::default),
    };
    if interactive {
        eprint!("{GREETING}\n");
    }
    loop {
        match reader.commands() {
            Ok(None) => return Ok(()),
            Ok(Some(parsed)) => {
                // A script cannot be trusted past a line that was not understood.
                let fatal = parsed.is_err() && !interactive;
                if shell.run(parsed).is_break() || fatal {
                    return Ok(());
                }
            }
            Err(Failure::Interrupted) => {
                shell.status = interrupt::STATUS;
                eprint!("{}", if interactive { "^C" } else { "" });
            }
            Err(failure) => return Err(failure),
        }
        if interrupt::clear() {
            if !interactive {
                return Err(Failure::Interrupted);
            }
            eprint!("\n");
        }
    }
}

struct Reader {
    input: Stream,
    editor: Option<Editor>,
}

impl Reader {
    /// Reads as many lines as make whole commands. `None` at the end of the input.
    fn commands(&mut self) -> Outcome<Option<Result<Vec<Command>, SyntaxError>>> {
        let mut text = Vec::new();
        loop {
            if !self.add_line(&mut text)? {
                return Ok((!text.is_empty()).then(|| parse(&text)));
            }
            match parse(&text) {
                Err(SyntaxError::Unfinished(_)) => {}
                parsed => return Ok(Some(parsed)),
            }
        }
    }

    /// False at the end of the input.
    fn add_line(&mut self, text: &mut Vec<u8>) -> Outcome<bool> {
        let Some(editor) = &mut self.editor else {
            while let Some(byte) = read_byte(&self.input)? {
                text.push(byte);
                if text.len() > LONGEST_COMMAND {
                    return Err("a command may have at most 1 MiB".into());
                }
                if byte == b'\n' {
                    return Ok(true);
                }
            }
            return Ok(false);
        };
        let console = streams::console();
        console.set_raw(true)?;
        let edited = edit(
            editor,
            &if text.is_empty() {
                prompt()
            } else {
                "> ".into()
            },
            &self.input,
        );
        console.set_raw(false)?;
        let Edited::Line(line) = edited? else {
            return Ok(false);
        };
        text.extend(line.bytes().chain([b'\n']));
        Ok(true)
    }
}

/// One at a time, which leaves the rest for a command that reads standard input.
fn read_byte(input: &Stream) -> Outcome<Option<u8>> {
    let mut byte = [0];
    Ok((input.read(&mut byte)? == 1).then_some(byte[0]))
}

fn edit(editor: &mut Editor, prompt: &str, input: &Stream) -> Outcome<Edited> {
    editor.start(prompt, &mut Surroundings);
    while let Some(byte) = read_byte(input)? {
        if let Some(edited) = editor.feed(byte, &mut Surroundings) {
            return Ok(edited);
        }
    }
    Ok(Edited::EndOfInput)
}

fn prompt() -> String {
    let shown = match fs::current_dir()
        .as_deref()
        .map(|path| &path[fs::MOUNT_POINT.len()..])
    {
        Ok(b"") => "/".into(),
        Ok(path) => quote(path),
        Err(_) => String::from("?"),
    };
    match shown.char_indices().nth_back(LONGEST_PROMPT_PATH - 1) {
        Some((cut @ 1.., _)) => format!("nova:…{}$ ", &shown[cut..]),
        _ => format!("nova:{shown}$ "),
    }
}

struct Surroundings;

impl Host for Surroundings {
    fn show(&mut self, text: &str) {
        eprint!("{text}");
    }

    fn columns(&self) -> usize {
        streams::columns()
    }

    fn completions(&self, prefix: &[u8], is_command: bool) -> Vec<Vec<u8>> {
        if is_command && !prefix.contains(&b'/') {
            let names = commands::all().map(|builtin| builtin.name().as_bytes());
            return names
                .filter(|name| name.starts_with(prefix))
                .map(Vec::from)
                .collect();
        }
        let (directory, start) = values::split(prefix);
        let mut names = names_in(directory).unwrap_or_default();
        // Listings of the root leave the snapshots out.
        if start.starts_with(b".") && fs::exists(values::join(directory, b".snapshots")) == Ok(true)
        {
            names.push(b".snapshots".into());
        }
        names.retain(|name| {
            name.starts_with(start) && name.starts_with(b".") == start.starts_with(b".")
        });
        let paths = names.iter().map(|name| values::join(directory, name));
        let slashed = |path: Vec<u8>| match fs::metadata(&path) {
            Ok(found) if found.is_dir() => values::join(&path, b""),
            _ => path,
        };
        paths.map(slashed).collect()
    }
}
