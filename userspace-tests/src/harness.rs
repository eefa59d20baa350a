//! Declares and runs tests inside the guest.
//!
//! A module lists its functions with [`suite!`], and `main.rs` lists the modules:
//!
//! ```text
//! suite! {
//!     tests: [runs_with_1_2_and_4_cpus],   // fn(); it fails by panicking
//!     two_cpu_tests: [is_slow],            // the same, with 2 CPUs only
//!     steps: [helper],                     // fn(&[&str]); runs only when asked for by name
//! }
//! ```
//!
//! Each test has its own process and an empty current directory, and all of them share one boot
//! for each number of CPUs. A test starts a step as a child with [`spawn`] or [`command`]; a test
//! on the host boots one with `Machine::step`.

use alloc::vec;
use alloc::vec::Vec;

use nova_client as fs;
use runtime::capability::Capability;
use runtime::io::STDOUT;
use runtime::memory::MapFlags;
use runtime::process::{Child, Command};
use runtime::sync::Mutex;
use runtime::time::{Duration, Instant};
use runtime::{env, println};

/// Only a test that has hung takes this long.
const DEADLINE: Duration = Duration::from_secs(600);

/// Defines `SUITE` in a module. Each of the three lists may be left out.
macro_rules! suite {
    (
        $(tests: [$($test:ident),* $(,)?] $(,)?)?
        $(two_cpu_tests: [$($slow:ident),* $(,)?] $(,)?)?
        $(steps: [$($step:ident),* $(,)?] $(,)?)?
    ) => {
        pub const SUITE: $crate::harness::Suite = &[
            $($(suite!(@case $test, "1 2 4", |_| $test()),)*)?
            $($(suite!(@case $slow, "2", |_| $slow()),)*)?
            $($(suite!(@case $step, "", $step),)*)?
        ];
    };
    (@case $name:ident, $cpus:literal, $run:expr) => {
        $crate::harness::Case {
            path: concat!(module_path!(), "::", stringify!($name)),
            cpus: $cpus,
            run: $run,
        }
    };
}

pub type Suite = &'static [Case];

pub struct Case {
    pub path: &'static str,
    /// The numbers of CPUs to run it with.
    pub cpus: &'static str,
    pub run: fn(&[&str]),
}

impl Case {
    /// Its path without the crate's name.
    fn name(&self) -> &'static str {
        self.path
            .split_once("::")
            .map_or(self.path, |(_, name)| name)
    }
}

/// The host calls the program with `--list`, with `--run` and tests, or with a step and its
/// arguments.
pub fn main(suites: &[Suite]) {
    let arguments: Vec<_> = env::args()
        .skip(1)
        .map(|text| str::from_utf8(text).unwrap())
        .collect();
    let mut cases = suites.iter().copied().flatten();
    match arguments[..] {
        [] | ["--list"] => cases.for_each(|case| println!("{} {}", case.name(), case.cpus)),
        ["--run", ref names @ ..] => names.iter().copied().for_each(run_test),
        [name, ref arguments @ ..] => {
            let case = cases.find(|case| case.name() == name);
            (case
                .unwrap_or_else(|| panic!("no test or step is called {name}"))
                .run)(arguments);
        }
    }
}

/// Prints the test's output between two lines that the host looks for.
fn run_test(name: &str) {
    println!("@@ start {name}");
    fs::create_dir(name).unwrap();
    let test = {
        let directory = fs::File::options().directory(true).open(name).unwrap();
        let mut command = Command::new("test", own_image());
        directory.pass_as_current_dir(&mut command);
        command
            .arg(name)
            .inherit_descriptors()
            .inherit_streams()
            .stderr(&STDOUT)
            .spawn()
            .unwrap()
    };
    let ended = test.wait_until(Some(Instant::now() + DEADLINE));
    _ = test.kill();
    test.wait().unwrap();
    fs::remove_dir_all(name).unwrap();
    match ended {
        Ok(status) if status.success() => println!("\n@@ passed"),
        Ok(status) => println!("{status}\n@@ failed"),
        Err(_) => println!("still running after {DEADLINE:?}\n@@ failed"),
    }
}

/// Starts `step` in a child process, with our streams and the directory that we started in.
pub fn spawn(step: &str, arguments: &[&str]) -> Child {
    command(step, arguments).spawn().unwrap()
}

/// As [`spawn`], for a child that needs other credentials or more descriptors.
pub fn command<'a>(step: &str, arguments: &[&str]) -> Command<'a> {
    let mut command = Command::new("test", own_image());
    command
        .arg(step)
        .args(arguments)
        .inherit_streams()
        .inherit_descriptors();
    command
}

/// This program's ELF file.
pub fn own_image() -> &'static [u8] {
    static IMAGE: Mutex<Option<&[u8]>> = Mutex::new(None);
    IMAGE.lock().get_or_insert_with(|| {
        let program = Capability::from(env::descriptor(nova_archive::PROGRAM).unwrap());
        let mapping = program.map(MapFlags::PROT_READ).unwrap();
        let mut image = vec![0; mapping.len()];
        mapping.read(0, &mut image);
        image.leak()
    })
}
