//! `novafs snapshot`: create, delete, rollback and list.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use nova::{FileSystem, SnapshotInfo};

use crate::image::{Files, ROOT};
use crate::show;

/// Take, delete, roll back to and list snapshots
#[derive(clap::Subcommand)]
#[command(after_help = "Example:
  novafs snapshot create nova.img monday
  novafs ls nova.img /.snapshots/monday")]
pub enum Snapshot {
    /// Take a snapshot, which appears as /.snapshots/NAME
    #[command(after_help = "Example:\n  novafs snapshot create nova.img monday")]
    Create(Named),
    /// Delete a snapshot, and free what only it held
    #[command(after_help = "Example:\n  novafs snapshot delete nova.img monday")]
    Delete(Named),
    /// Return every file to its state in a snapshot, discarding all later changes
    #[command(after_help = "Example:\n  novafs snapshot rollback nova.img monday")]
    Rollback {
        #[command(flatten)]
        snapshot: Named,
        /// Also discard the snapshots taken after it
        #[arg(long)]
        force: bool,
    },
    /// Show when each snapshot was taken, and how much deleting it would free
    #[command(after_help = "Example:\n  novafs snapshot list nova.img")]
    List {
        #[command(flatten)]
        image: Files,
    },
}

#[derive(clap::Args)]
pub struct Named {
    #[command(flatten)]
    image: Files,
    /// The snapshot's name
    name: OsString,
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create(snapshot) => snapshot.change(|fs, name| fs.create_snapshot(name, ROOT)),
            Self::Delete(snapshot) => snapshot.change(|fs, name| fs.delete_snapshot(name, ROOT)),
            Self::Rollback { snapshot, force } => {
                snapshot.change(|fs, name| fs.rollback(name, force, ROOT))
            }
            Self::List { image } => Ok(print_table(&mut io::stdout(), &image.read()?.snapshots())?),
        }
    }
}

impl Named {
    fn change(
        &self,
        action: impl FnOnce(&mut FileSystem, &[u8]) -> nova::Result<()>,
    ) -> Result<()> {
        let name = self.name.as_bytes();
        self.image.change(|fs| {
            action(fs, name).with_context(|| format!("snapshot '{}'", show::escaped(name)))
        })
    }
}

pub fn print_table(out: &mut impl Write, snapshots: &[SnapshotInfo]) -> io::Result<()> {
    if !snapshots.is_empty() {
        writeln!(out, "{:<20} {:>12}  NAME", "TAKEN", "WOULD FREE")?;
    }
    for snapshot in snapshots {
        let (taken, size) = (
            show::time(snapshot.taken),
            show::size(snapshot.exclusive_bytes),
        );
        writeln!(
            out,
            "{taken:<20} {size:>12}  {}",
            show::escaped(&snapshot.name)
        )?;
    }
    Ok(())
}
