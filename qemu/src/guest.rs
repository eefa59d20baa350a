//! What a boot runs: the embedded programs, and a job for them. Make a [`Guest`].

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use elf::ElfBytes;
use elf::abi::{EM_X86_64, ET_EXEC, PT_INTERP, PT_TLS};
use elf::endian::LittleEndian;
use nova_archive::{ARGUMENT, MOUNT_OPTIONS, PROBE, PROGRAM};

use crate::options::Options;

const LARGEST_PROGRAM: u64 = 64 << 20;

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

pub enum Job {
    /// Commands from standard input.
    Shell,
    Script(OsString),
    /// An ELF file, then its name and arguments.
    Program(Cow<'static, [u8]>, Vec<OsString>),
}

impl Job {
    /// `command` is a file of the host's, then its arguments.
    pub fn from_host(command: &[OsString]) -> Result<Self> {
        let path = Path::new(&command[0]);
        let program = read_program(path).and_then(check_native);
        Ok(Self::Program(
            program
                .with_context(|| format!("cannot run {path:?}"))?
                .into(),
            command.into(),
        ))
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
        };
        for argument in arguments {
            guest.add(ARGUMENT, argument.into_vec());
        }
        guest
    }

    /// One that powers off as soon as it has booted.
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
            .filter(|(name, _)| ![ARGUMENT, MOUNT_OPTIONS].contains(name))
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
    ensure!(!program.starts_with(b"#!"), "it is a script, not a program");
    let Ok(file) = ElfBytes::<LittleEndian>::minimal_parse(&program) else {
        bail!("not an ELF program");
    };
    ensure!(
        file.ehdr.e_machine == EM_X86_64,
        "it is built for another architecture than x86-64"
    );
    Ok(program)
}

/// The runtime has no loader and no thread-local storage, and no C library does without both.
fn check_native(program: Vec<u8>) -> Result<Vec<u8>> {
    let file = ElfBytes::<LittleEndian>::minimal_parse(&program)?;
    let mut kinds = file
        .segments()
        .into_iter()
        .flatten()
        .map(|segment| segment.p_type);
    let native =
        file.ehdr.e_type == ET_EXEC && !kinds.any(|kind| matches!(kind, PT_INTERP | PT_TLS));
    ensure!(
        native,
        "it is built for Linux, and the guest runs only native programs"
    );
    Ok(program)
}
