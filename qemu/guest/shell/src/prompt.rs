//! Reads commands from standard input: through the line editor on a terminal, else line by line.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use nova_client::{self as fs, FileType};
use nova_line::{Command, Editor, Host, Outcome as Edited, SyntaxError, quote};
use runtime::eprint;

use crate::call::{Failure, Outcome};
use crate::memory::Room;
use crate::shell::{Shell, parse};
use crate::streams::{self, Stream};
use crate::{commands, interrupt, values};

const GREETING: &str = "NOVA shell. `help` lists the commands; `exit` or Ctrl-D powers off.";
const LONGEST_COMMAND: usize = 1 << 20;
const TOO_LONG: &str = "a command may have at most 1 MiB";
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
        let (mut text, mut is_quoted) = (Vec::new(), false);
        loop {
            let start = text.len();
            if !self.add_line(&mut text)? {
                return Ok((!text.is_empty()).then(|| parse(&text)));
            }
            if text.len() > LONGEST_COMMAND {
                return Err(TOO_LONG.into());
            }
            // Parsing again at each line of a long quotation would take quadratic time.
            if is_quoted && !text[start..].iter().any(|byte| b"'\"".contains(byte)) {
                continue;
            }
            match parse(&text) {
                Err(error @ SyntaxError::Unfinished(_)) => {
                    is_quoted = error == SyntaxError::OPEN_QUOTE
                }
                parsed => return Ok(Some(parsed)),
            }
        }
    }

    /// False at the end of the input.
    fn add_line(&mut self, text: &mut Vec<u8>) -> Outcome<bool> {
        let Some(editor) = &mut self.editor else {
            while let Some(byte) = read_byte(&self.input)? {
                text.push(byte);
                if byte == b'\n' || text.len() > LONGEST_COMMAND {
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
        if editor.length() > LONGEST_COMMAND {
            return Err(TOO_LONG.into());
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
        paths_that_start(prefix).unwrap_or_default()
    }
}

/// A directory's ends with a slash.
fn paths_that_start(prefix: &[u8]) -> Outcome<Vec<Vec<u8>>> {
    let (directory, start) = values::split(prefix);
    let entries = fs::read_dir(values::join(directory, b"."))?;
    let entries = entries.flatten().map(|entry| (entry.name, entry.file_type));
    // Listings of the root leave the snapshots out.
    let has_snapshots =
        start.starts_with(b".") && fs::exists(values::join(directory, b".snapshots"))?;
    let snapshots = has_snapshots.then(|| (b".snapshots".into(), FileType::Directory));

    let (mut paths, mut room) = (Vec::new(), Room::default());
    for (name, kind) in entries.chain(snapshots) {
        if name.starts_with(start) && name.starts_with(b".") == start.starts_with(b".") {
            let mut path = values::join(directory, &name);
            let is_directory = match kind {
                FileType::Symlink => fs::metadata(&path).is_ok_and(|found| found.is_dir()),
                kind => kind == FileType::Directory,
            };
            path.extend(is_directory.then_some(b'/'));
            room.add_name(path.len())?;
            paths.push(path);
        }
    }
    Ok(paths)
}
