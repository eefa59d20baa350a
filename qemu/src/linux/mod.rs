//! Gathers what a Linux program needs from the host, without running anything. Call [`find`], and
//! then [`gather`].

mod busybox;
mod libraries;
mod tree;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};

use self::tree::Tree;
use crate::binary::{self, Binary};

/// As much of a `#!` line as Linux reads.
const SCRIPT_LINE: u64 = 256;
/// How many scripts may be each other's interpreter, as on Linux.
const MAX_SCRIPTS: usize = 4;
/// The host's variables that a program gets. The others describe a system that it does not run on.
const INHERITED: [&str; 3] = ["PATH", "LD_LIBRARY_PATH", "TERM"];
/// What can stand in for `/bin/sh`, the likeliest to be meant first.
const SHELLS: [&str; 4] = ["sh", "busybox", "dash", "bash"];
const HOME: &str = "HOME=/scheme/nova";

/// A Linux program, ready for the guest.
pub struct Program {
    /// Its files, as `nova_host_files` lays them out.
    pub files: Vec<u8>,
    /// What the handler takes: the program's path, its environment, `--`, and its arguments.
    pub arguments: Vec<OsString>,
}

impl Program {
    /// Sets `NAME=VALUE` in its environment.
    pub fn set_variable(&mut self, variable: &OsStr) -> Result<()> {
        let bytes = variable.as_bytes();
        let Some(equals @ 1..) = bytes.iter().position(|&byte| byte == b'=') else {
            bail!("--env {variable:?}: expected NAME=VALUE");
        };
        let is_replaced = |old: &OsString| old.as_bytes().starts_with(&bytes[..=equals]);
        let mut at = 1;
        while self.arguments[at] != "--" && !is_replaced(&self.arguments[at]) {
            at += 1;
        }
        match self.arguments[at] == "--" {
            true => self.arguments.insert(at, variable.into()),
            false => self.arguments[at] = variable.into(),
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct NotFound(&'static str);

impl fmt::Display for NotFound {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for NotFound {}

/// The absolute path of a program, which is looked up on PATH unless `name` has a slash.
pub fn find(name: &OsStr) -> Result<PathBuf> {
    let path = Path::new(name);
    if name.as_bytes().contains(&b'/') {
        return match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => bail!(NotFound("no such file")),
            found => Ok(found.and_then(|_| path::absolute(path))?),
        };
    }
    let directories = env::var_os("PATH").unwrap_or_default();
    let mut candidates = env::split_paths(&directories).map(|directory| directory.join(name));
    match candidates.find(|candidate| is_executable(candidate)) {
        Some(found) => Ok(path::absolute(found)?),
        None if path.is_file() => bail!(NotFound(
            "no such program on PATH; for the file here, put ./ before its name"
        )),
        None => bail!(NotFound("no such program on PATH")),
    }
}

/// `command` starts with the name by which the user gave the program at `path`. All that is brought
/// may take `room` bytes.
pub fn gather(
    path: &Path,
    command: &[OsString],
    with: &[PathBuf],
    variables: &[OsString],
    room: u64,
) -> Result<Program> {
    let mut given = variables.iter().rev().map(|variable| variable.as_bytes());
    let library_path = (given.find_map(|variable| variable.strip_prefix(b"LD_LIBRARY_PATH=")))
        .map(|path| OsStr::from_bytes(path).into())
        .or(env::var_os("LD_LIBRARY_PATH"));
    let mut tree = Tree::new(room, library_path.unwrap_or_default());
    add_program(&mut tree, path, 0)?;
    for extra in with {
        add_extra(&mut tree, extra).with_context(|| format!("--with {extra:?}"))?;
    }
    let has_busybox = busybox::install(&mut tree);
    add_usual_paths(&mut tree)?;
    let inherited = INHERITED.into_iter().filter_map(|name| {
        let mut value = env::var_os(name)?;
        if name == "PATH" && has_busybox {
            value.extend([":", busybox::DIRECTORY].map(OsStr::new));
        }
        Some(OsString::from_iter([name.as_ref(), "=".as_ref(), &*value]))
    });
    let mut arguments = vec![path.into(), HOME.into()];
    arguments.extend(inherited.chain(["--".into()]).chain(command.to_vec()));
    Ok(Program {
        files: tree.write(),
        arguments,
    })
}

/// Programs name `/bin/sh` and the like, while on a host with a merged `/usr` they are found, and so
/// brought, by way of `/usr/bin`.
fn add_usual_paths(tree: &mut Tree) -> Result<()> {
    for directory in ["/bin", "/sbin", "/lib"].map(Path::new) {
        if directory.canonicalize().is_ok_and(|real| tree.has(&real)) {
            tree.add(directory)?;
        }
    }
    let shell =
        (SHELLS.iter()).find_map(|name| tree.files_named(name).find(|it| is_executable(it)));
    if let Some(shell) = shell.map(Path::to_owned)
        && let Ok(bin) = tree.add(Path::new("/bin"))
    {
        tree.add_links(&bin, &["sh".into()], &shell);
    }
    Ok(())
}

fn is_executable(path: &Path) -> bool {
    (path.metadata()).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

/// Adds a binary with its loader and libraries, or a script with its interpreter.
fn add_program(tree: &mut Tree, path: &Path, scripts_before: usize) -> Result<()> {
    ensure!(path.metadata()?.is_file(), "not a regular file");
    let head = head(path)?;
    if binary::is_elf(&head) {
        let file = tree.add(path)?;
        libraries::add(tree, &file, Binary::parse(tree.contents(&file))?)?;
    } else {
        ensure!(scripts_before < MAX_SCRIPTS, "too many nested scripts");
        for name in interpreters(&head)? {
            let interpreter = find(name).map_err(|error| anyhow::anyhow!("{error}"));
            (interpreter.and_then(|found| add_program(tree, &found, scripts_before + 1)))
                .with_context(|| format!("its interpreter {name:?}"))?;
        }
        tree.add(path)?;
    }
    ensure!(is_executable(path), "it has no permission to execute");
    Ok(())
}

fn head(path: &Path) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    File::open(path)?.take(SCRIPT_LINE).read_to_end(&mut head)?;
    Ok(head)
}

/// The program on a script's first line and, if that is `env`, the one that it will start.
fn interpreters(head: &[u8]) -> Result<Vec<&OsStr>> {
    let Some(line) = head.strip_prefix(b"#!") else {
        bail!(match head {
            [0xef, 0xbb, 0xbf, b'#', b'!', ..] => {
                "the script has a byte-order mark before its #!; save it as UTF-8 without one"
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'#', 0, b'!', ..] | [0, b'#', 0, b'!', ..] => {
                "the script is in UTF-16; save it as UTF-8"
            }
            _ if head.trim_ascii_start().starts_with(b"#!") => {
                "the script has blank space before its #!, which must come first"
            }
            _ => "it is not an ELF program, and as a script it has no interpreter: no #! line",
        });
    };
    let line = line.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let mut words = (line.split(|byte| b" \t".contains(byte))).filter(|word| !word.is_empty());
    let first = (words.next()).context("it is a script with no interpreter after its #!")?;
    ensure!(
        first.starts_with(b"/"),
        "its interpreter {:?} is not an absolute path",
        OsStr::from_bytes(first)
    );
    let is_program = |word: &&[u8]| !word.starts_with(b"-") && !word.contains(&b'=');
    let second = words.find(is_program).filter(|_| first.ends_with(b"/env"));
    let names = Vec::from_iter([first].into_iter().chain(second).map(OsStr::from_bytes));
    if let Some(name) = names.iter().find(|name| name.as_bytes().contains(&b'\r')) {
        bail!(
            "its interpreter {name:?} has a carriage return; save the script with Unix line ends"
        );
    }
    Ok(names)
}

/// Adds a file or a whole directory, or else a program on PATH.
fn add_extra(tree: &mut Tree, name: &Path) -> Result<()> {
    let path = match name.exists() {
        true => path::absolute(name)?,
        false => find(name.as_os_str()).map_err(|error| anyhow::anyhow!("{error}"))?,
    };
    if !path.is_dir() {
        let file = tree.add(&path)?;
        return add_needs(tree, &file);
    }
    for file in tree.add_all(&path)? {
        // A directory may well hold programs that nobody means to run.
        _ = add_needs(tree, &file);
    }
    Ok(())
}

/// If a file in the tree is a program or a library for the guest, adds what that needs.
fn add_needs(tree: &mut Tree, file: &Path) -> Result<()> {
    let contents = tree.contents(file);
    match Binary::parse(contents) {
        Ok(binary) => libraries::add(tree, file, binary),
        Err(_) if contents.starts_with(b"#!") && is_executable(file) => add_program(tree, file, 0),
        Err(_) => Ok(()),
    }
}
