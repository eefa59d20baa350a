//! What a boot runs: the embedded programs, and a job for them. Make a [`Guest`].

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nova_archive::{ARGUMENT, MOUNT_OPTIONS, NESTED, PROBE, PROGRAM};
use nova_host_files::bundle;

use crate::binary::Binary;
use crate::linux;
use crate::options::Options;

const LARGEST_PROGRAM: u64 = 64 << 20;
/// QEMU loads the boot archive below the 32-bit devices.
const LARGEST_HOST_FILES: u64 = 1 << 30;

macro_rules! embedded {
    ($name:literal) => {
        ($name, include_bytes!(concat!(env!("OUT_DIR"), "/", $name)))
    };
}

type Embedded = (&'static str, &'static [u8]);

/// After the kernel, init must come first.
static SYSTEM: [Embedded; 6] = [
    embedded!("kernel"),
    embedded!("init"),
    embedded!("console"),
    embedded!("pmem"),
    embedded!("service"),
    embedded!("shell"),
];
static WORKLOADS: Embedded = embedded!("workloads");
static LINUX_SERVER: Embedded = embedded!("linux-server");
static LINUX_HANDLER: Embedded = embedded!("linux");

pub enum Job {
    /// Commands from standard input.
    Shell,
    Script(OsString),
    /// An ELF file, then its name and arguments.
    Program(Cow<'static, [u8]>, Vec<OsString>),
    Linux(linux::Program),
}

/// The context of an error that is about the program given to `exec`.
#[derive(Debug)]
pub struct CannotRun(OsString);

impl fmt::Display for CannotRun {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "cannot run {:?}", self.0)
    }
}

impl Job {
    /// `command` is a program of the host's, then its arguments. A Linux program brings the files
    /// in `with`, and its libraries from where `variables` say.
    pub fn from_host(
        command: &[OsString],
        with: &[PathBuf],
        variables: &[OsString],
        options: &Options,
    ) -> Result<Self> {
        let room = (options.memory / 4).min(LARGEST_HOST_FILES);
        let prepare = || {
            let path = linux::find(&command[0])?;
            let native = read_program(&path).ok();
            let is_native = |program: &Vec<u8>| Binary::parse(program).is_ok_and(|it| it.is_native);
            if let Some(program) = native.filter(is_native) {
                ensure!(with.is_empty(), "only a Linux program can use --with");
                // The boot archive, the shell and the process each hold a copy.
                ensure!(
                    program.len() as u64 <= room,
                    "a native program may have a quarter of --memory"
                );
                return Ok(Self::Program(program.into(), command.into()));
            }
            ensure!(
                options.replace.iter().all(|new| new.name != "shell"),
                "a Linux program runs without the shell, so --replace shell would do nothing"
            );
            linux::gather(&path, command, with, variables, room).map(Self::Linux)
        };
        prepare().context(CannotRun(command[0].clone()))
    }

    /// Sets each `NAME=VALUE` in a Linux program's environment.
    pub fn with_variables(mut self, variables: &[OsString]) -> Result<Self> {
        for variable in variables {
            let Self::Linux(program) = &mut self else {
                bail!("only a Linux program can use --env");
            };
            program.set_variable(variable)?;
        }
        Ok(self)
    }

    pub fn workload(arguments: &[&str]) -> Self {
        let (name, program) = WORKLOADS;
        Self::Program(
            program.into(),
            [name].iter().chain(arguments).map(OsString::from).collect(),
        )
    }
}

/// A file to boot with in place of an embedded program.
#[derive(Clone)]
pub struct Replacement {
    name: &'static str,
    program: Vec<u8>,
}

impl Replacement {
    pub fn parse(argument: OsString) -> Result<Self, String> {
        let names = SYSTEM.map(|(name, _)| name);
        let split = |name| {
            Some((
                name,
                argument
                    .as_bytes()
                    .strip_prefix(format!("{name}=").as_bytes())?,
            ))
        };
        let found = names.into_iter().find_map(split);
        let (name, path) = found.ok_or(format!("PROGRAM is one of {}", names.join(", ")))?;
        let program =
            read_program(OsStr::from_bytes(path).as_ref()).map_err(|error| error.to_string())?;
        Ok(Self { name, program })
    }
}

/// The kernel, then the entries of the boot archive.
pub struct Guest(Vec<(&'static str, Cow<'static, [u8]>)>);

impl Guest {
    pub fn new(job: Job, options: &Options) -> Self {
        let mut guest = Self::system(&options.replace);
        guest.add(
            MOUNT_OPTIONS,
            options.mount_options.clone().unwrap_or_default(),
        );
        let arguments = match job {
            Job::Shell => Vec::new(),
            Job::Script(script) => vec!["-c".into(), script],
            Job::Program(program, command) => {
                guest.0.push((PROGRAM, program));
                [vec!["--exec".into()], command].concat()
            }
            Job::Linux(program) => {
                guest.serve_linux(&program.files);
                program.arguments
            }
        };
        for argument in arguments {
            guest.add(ARGUMENT, argument.into_vec());
        }
        guest
    }

    /// One that describes its CPU, and powers off.
    pub fn probe() -> Self {
        let mut guest = Self::system(&[]);
        guest.add(PROBE, "");
        guest
    }

    fn system(replacements: &[Replacement]) -> Self {
        let choose =
            |(name, embedded): Embedded| match replacements.iter().rfind(|new| new.name == name) {
                Some(new) => (name, new.program.clone().into()),
                None => (name, embedded.into()),
            };
        Self(SYSTEM.map(choose).into())
    }

    /// Puts the Linux server in the shell's place, with all that it needs as its program.
    fn serve_linux(&mut self, files: &[u8]) {
        self.0.retain(|(name, _)| *name != "shell");
        self.0.push(("shell", LINUX_SERVER.1.into()));
        self.add(NESTED, "");
        let service = SYSTEM.iter().filter(|(name, _)| *name == bundle::SERVICE);
        let entries = [
            (bundle::HANDLER, LINUX_HANDLER.1),
            (bundle::HOST_FILES, files),
        ];
        self.add(
            PROGRAM,
            nova_archive::write(service.copied().chain(entries)),
        );
    }

    fn add(&mut self, name: &'static str, contents: impl Into<Vec<u8>>) {
        self.0.push((name, contents.into().into()));
    }

    pub fn kernel(&self) -> &[u8] {
        &self.0[0].1
    }

    pub fn archive(&self) -> Vec<u8> {
        nova_archive::write(self.entries().skip(1))
    }

    /// Every ELF file, by name.
    pub fn programs(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.entries()
            .filter(|(name, _)| ![ARGUMENT, MOUNT_OPTIONS, NESTED].contains(name))
    }

    /// Whether the user types the commands.
    pub fn is_interactive(&self) -> bool {
        self.entries().all(|(name, _)| name != ARGUMENT) && crate::terminal::describe().stdin
    }

    fn entries(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0.iter().map(|(name, contents)| (*name, &**contents))
    }
}

fn read_program(path: &Path) -> Result<Vec<u8>> {
    ensure!(path.metadata()?.is_file(), "not a regular file");
    let mut program = Vec::new();
    File::open(path)?
        .take(LARGEST_PROGRAM + 1)
        .read_to_end(&mut program)?;
    ensure!(
        program.len() as u64 <= LARGEST_PROGRAM,
        "a program may have at most 64 MiB"
    );
    Binary::parse(&program)?;
    Ok(program)
}
