//! Replacing the program. The handler stays, and with it the descriptors and the process id.
//!
//! [`prepare`] does all that can fail while the old program is still there to be told.

mod elf;
mod stack;

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt;

use linux_raw_sys::general::{AT_FDCWD, S_IFMT, S_IFREG, SIGSEGV};
use nova_client::Access;
use runtime::sync::Mutex;

use self::elf::Elf;
use crate::cpu::Frame;
use crate::cpu::user::{Buffer, PathRoom, Text, User};
use crate::errno::*;
use crate::files::attributes::check_access;
use crate::files::place::Place;
use crate::files::status::Status;
use crate::files::{Description, crossing, open, table};
use crate::memory::durability::Msync;
use crate::task::{self, family, fork, threads};
use crate::{memory, signal};

/// The most bytes of arguments and environment, with their pointers.
const MAX_ARGUMENTS: usize = 2 << 20;
const MAX_ONE_ARGUMENT: usize = 128 << 10;
/// How much of a script counts towards its `#!` line.
const FIRST_LINE: usize = 256;
/// How many scripts in a row may be each other's interpreters.
const MAX_SCRIPTS: usize = 5;

pub static RUNNING: Mutex<Running> = Mutex::new(Running {
    path: Vec::new(),
    command_line: Vec::new(),
});

/// The program, as `/proc/self` shows it.
pub struct Running {
    pub path: Vec<u8>,
    pub command_line: Vec<u8>,
}

pub struct Invocation {
    pub path: Vec<u8>,
    pub arguments: Vec<Vec<u8>>,
    pub environment: Vec<Vec<u8>>,
}

pub struct Prepared {
    invocation: Invocation,
    /// The absolute path of `program`, which for a script is its interpreter.
    path: Vec<u8>,
    program: Elf,
    loader: Option<Elf>,
    msync: Msync,
}

/// Why a program cannot run. Only the first one's failure is put into words.
pub struct Failure {
    pub errno: Errno,
    reason: Option<String>,
}

impl Failure {
    pub fn because(errno: Errno, reason: impl Into<String>) -> Self {
        Self {
            errno,
            reason: Some(reason.into()),
        }
    }

    fn of_helper(self, role: &str, path: &[u8]) -> Self {
        Self::because(
            self.errno,
            format!("cannot run its {role} {}: {self}", path.escape_ascii()),
        )
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self {
            errno,
            reason: None,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.reason {
            Some(reason) => reason.fmt(f),
            None => self.errno.fmt(f),
        }
    }
}

type Outcome<T> = core::result::Result<T, Failure>;

pub fn execve(frame: &mut Frame) -> Result<usize> {
    let mut room = MAX_ARGUMENTS;
    let invocation = Invocation {
        path: Text::at(frame.argument(0))
            .read_path(&mut PathRoom::new())?
            .into(),
        arguments: read_strings(User::at(frame.argument(1)), &mut room)?,
        environment: read_strings(User::at(frame.argument(2)), &mut room)?,
    };
    *frame = replace_program(prepare(invocation).map_err(|failure| failure.errno)?);
    Ok(0)
}

fn read_strings(list: User<Text>, room: &mut usize) -> Result<Vec<Vec<u8>>> {
    let mut strings = Vec::new();
    while !list.is_null() {
        let text = list.element(strings.len()).read()?;
        if text.is_null() {
            break;
        }
        let string = text.read_string(MAX_ONE_ARGUMENT - 1, E2BIG)?;
        *room = room
            .checked_sub(string.len() + 1 + size_of::<Text>())
            .ok_or(E2BIG)?;
        strings.push(string);
    }
    Ok(strings)
}

pub fn prepare(mut invocation: Invocation) -> Outcome<Prepared> {
    if invocation.arguments.is_empty() {
        invocation.arguments.push(Vec::new());
    }
    let msync = Msync::asked_by(&invocation.environment)
        .ok_or_else(|| Failure::because(EINVAL, Msync::CHOICES))?;
    let mut path = invocation.path.clone();
    let (mut file, mut real_path) = open_program(&path)?;
    let mut scripts = 0;
    while let Some(mut words) = interpreter_line(&file)? {
        scripts += 1;
        require(scripts <= MAX_SCRIPTS, ELOOP)?;
        let interpreter = words[0].clone();
        (file, real_path) = open_program(&interpreter)
            .map_err(|failure| failure.of_helper("interpreter", &interpreter))?;
        words.push(core::mem::replace(&mut path, interpreter));
        invocation.arguments.splice(..1, words);
    }
    let program = Elf::read(file)?;
    let load = |path: Vec<u8>| {
        open_program(&path)
            .and_then(|(file, _)| Elf::read(file))
            .map_err(|failure| failure.of_helper("loader", &path))
    };
    let loader = program.loader_path()?.map(load).transpose()?;
    Ok(Prepared {
        invocation,
        path: real_path,
        program,
        loader,
        msync,
    })
}

/// Also returns a path that follows no symlink, from which the loader works out `$ORIGIN`.
fn open_program(path: &[u8]) -> Outcome<(Arc<Description>, Vec<u8>)> {
    let place = crossing::carefully(|| Place::find(AT_FDCWD, path, 0))?;
    require(Status::of(&place)?.file.mode & S_IFMT == S_IFREG, EACCES)?;
    check_access(&place, Access::EXECUTE)?;
    let real_path = place.path().unwrap_or_else(|_| path.into());
    Ok((open::open_program(&place)?, real_path))
}

/// Up to `len` bytes from `offset`.
fn read_part(file: &Description, offset: u64, len: usize) -> Result<Vec<u8>> {
    require(offset <= i64::MAX as u64, ENOEXEC)?;
    let mut bytes = vec![0; len];
    let count = Buffer::lend(&mut bytes, |into| file.read(into, Some(offset)))?;
    bytes.truncate(count);
    Ok(bytes)
}

/// If the file is a script: its interpreter, and that one's argument if it has one.
fn interpreter_line(file: &Description) -> Outcome<Option<Vec<Vec<u8>>>> {
    let start = read_part(file, 0, FIRST_LINE)?;
    let Some(rest) = start.strip_prefix(b"#!") else {
        return Ok(None);
    };
    let line = rest
        .split(|byte| b"\n\0".contains(byte))
        .next()
        .unwrap_or_default();
    let mut words = trim_blanks(line)
        .splitn(2, is_blank)
        .map(trim_blanks)
        .filter(|word| !word.is_empty())
        .peekable();
    match words.peek() {
        Some(_) => Ok(Some(words.map(Vec::from).collect())),
        None => Err(Failure::because(
            ENOEXEC,
            "its #! line names no interpreter",
        )),
    }
}

/// A carriage return is no blank to Linux.
fn is_blank(byte: &u8) -> bool {
    b" \t".contains(byte)
}

fn trim_blanks(text: &[u8]) -> &[u8] {
    let end = text
        .iter()
        .rposition(|byte| !is_blank(byte))
        .map_or(0, |last| last + 1);
    &text[text.iter().position(|byte| !is_blank(byte)).unwrap_or(0)..end]
}

/// Returns the registers that the new program starts with. If that fails, the process ends.
pub fn replace_program(prepared: Prepared) -> Frame {
    threads::stop_others();
    let name = prepared.invocation.path.rsplit(|&byte| byte == b'/').next();
    task::current().start_over(name.unwrap_or_default());
    signal::actions::reset_handlers();
    task::ids::save_effective();
    table::close_for_exec();
    fork::release_parent();
    if prepared.program.is_native() {
        refuse_native(&prepared.invocation.path);
    }
    load(prepared).unwrap_or_else(|error| {
        runtime::log!("cannot load the program: {error}");
        family::die(SIGSEGV)
    })
}

/// No error number says this, and after `ENOEXEC` a shell would read the program as a script. So it
/// fails as a program does whose loader finds no library.
fn refuse_native(path: &[u8]) -> ! {
    let advice = ": a Linux program cannot start a native one; give it to nova-qemu exec itself\n";
    if let Ok(errors) = table::get(2) {
        let mut message = [path, advice.as_bytes()].concat();
        // The status tells too.
        let _ = Buffer::lend(&mut message, |message| errors.write(message, None));
    }
    family::exit(crate::CANNOT_RUN)
}

fn load(
    Prepared {
        invocation,
        path,
        program,
        loader,
        msync,
    }: Prepared,
) -> Result<Frame> {
    memory::clear()?;
    msync.choose();
    let program = program.load(elf::PROGRAM_BASE)?;
    let loader = loader.map(|loader| loader.load(0)).transpose()?;
    let stack = stack::build(&invocation, &program, loader.as_ref())?;
    let command_line = invocation
        .arguments
        .into_iter()
        .flat_map(|word| word.into_iter().chain([0]))
        .collect();
    *RUNNING.lock() = Running { path, command_line };
    Ok(Frame::new(loader.unwrap_or(program).entry, stack))
}
