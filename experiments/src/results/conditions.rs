//! What a result was measured on, and with which settings.

use std::process::Command;
use std::{fs, thread};

use serde::{Deserialize, Serialize};

use crate::{Options, Runner};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Conditions {
    pub label: Option<String>,
    pub started: String,
    pub commit: String,
    pub machine: String,
    /// The accelerator, and the guest's memory and image.
    pub guest: String,
    pub settings: String,
    pub quick: bool,
}

impl Conditions {
    pub fn now(options: &Options, runner: &dyn Runner) -> Self {
        let machine = runner.machine();
        let build = if cfg!(debug_assertions) {
            "debug build"
        } else {
            "release build"
        };
        let mut settings = vec![build.into(), machine.processors(), machine.mode.to_string()];
        settings.extend(options.quick.then(|| "--quick".into()));
        settings.extend(options.peers.then(|| "--peers".into()));
        // Asked of the source tree now, since asking at build time would rebuild after each commit.
        let describe = [
            "-C",
            env!("CARGO_MANIFEST_DIR"),
            "describe",
            "--always",
            "--dirty",
        ];
        let version = concat!("version ", env!("CARGO_PKG_VERSION"));
        Self {
            label: options.label.clone(),
            started: first_line("date", &["-u", "+%F %T UTC"]).unwrap_or_default(),
            commit: first_line("git", &describe).unwrap_or(version.into()),
            machine: host(),
            guest: runner.describe(),
            settings: settings.join("; "),
            quick: options.quick,
        }
    }

    /// What to call the run.
    pub fn name(&self) -> &str {
        self.label.as_deref().unwrap_or(&self.started)
    }

    /// Whether a difference between two runs can be put down to the code.
    pub fn are_like(&self, other: &Self) -> bool {
        (&self.machine, &self.guest, &self.settings)
            == (&other.machine, &other.guest, &other.settings)
    }
}

fn host() -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let parts = [
        model.map(|(_, name)| name.into()),
        thread::available_parallelism()
            .ok()
            .map(|cores| format!("{cores} cores")),
        first_line("uname", &["-sr"]),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(", ")
}

fn first_line(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).output().ok()?;
    Some(
        String::from_utf8(output.stdout)
            .ok()?
            .lines()
            .next()?
            .into(),
    )
}
