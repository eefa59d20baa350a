//! `novafs inspect`: an image's superblock, space and snapshots, or one inode's log.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use nova::check::{self, Depth, Field, InodeLog, Place, Report, SpaceUse};
use nova::{Follow, ImageInfo, Timestamp};
use serde_json::{Map, Value, json};

use crate::image::{self, Files};
use crate::{show, snapshot};

/// Show an image's superblock, space by use and snapshots, or one file's log
#[derive(clap::Args)]
#[command(after_help = "Example:
  novafs inspect nova.img
  novafs inspect nova.img /notes.txt --json")]
pub struct Inspect {
    #[command(flatten)]
    image: Files,
    /// A file in the image
    path: Option<PathBuf>,
    /// A file by its inode number, which works even if the image cannot be mounted
    #[arg(long, value_name = "NUMBER", conflicts_with = "path")]
    inode: Option<u64>,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

impl Inspect {
    pub fn run(self) -> Result<()> {
        let image = self.image.open(false)?.media();
        let mut out = BufWriter::new(io::stdout().lock());
        if let Some(ino) = self.ino()? {
            let log = check::inode_log(&*image, ino).with_context(|| format!("inode {ino}"))?;
            match self.json {
                true => writeln!(out, "{:#}", log_as_json(&log))?,
                false => print_log(&mut out, &log)?,
            }
        } else {
            let report = check::check_with(
                &*image,
                Depth::Metadata,
                show::advance(&show::progress("reading", 1)),
            );
            let report = report.with_context(|| self.image.to_string())?;
            match self.json {
                true => writeln!(out, "{:#}", image_as_json(&report))?,
                false => print_image(&mut out, &report)?,
            }
        }
        Ok(out.flush()?)
    }

    fn ino(&self) -> Result<Option<u64>> {
        let Some(path) = &self.path else {
            return Ok(self.inode);
        };
        let fs = self.image.read()?;
        Ok(Some(
            image::find(&fs, path, Follow::No)
                .with_context(|| show::path(path))?
                .ino(),
        ))
    }
}

fn uses(space: &SpaceUse) -> [(&'static str, u64); 10] {
    [
        ("data", space.data),
        ("snapshot_data", space.snapshot_data),
        ("logs", space.logs),
        ("inode_tables", space.inode_tables),
        ("fixed", space.fixed),
        ("replicas", space.replicas),
        ("checksums", space.checksums),
        ("parity", space.parity),
        ("bad", space.bad),
        ("free", space.free),
    ]
}

fn id_in_hex(report: &Report) -> String {
    format!("{:032x}", u128::from_be_bytes(report.info.id))
}

fn feature_names(info: &ImageInfo) -> Vec<String> {
    let names = info.features.iter_names();
    names
        .map(|(name, _)| name.to_lowercase().replace('_', "-"))
        .collect()
}

fn print_image(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let info = &report.info;
    let state = if report.cleanly_unmounted {
        "cleanly unmounted"
    } else {
        "the next mount will recover"
    };
    let format = match &feature_names(info)[..] {
        [] => info.version.to_string(),
        names => format!("{} ({})", info.version, names.join(", ")),
    };
    let facts = [
        ("format", format),
        ("id", id_in_hex(report)),
        ("created", show::time(info.created)),
        ("size", show::size(info.size)),
        ("protection", info.protection.to_string()),
        ("lanes", info.lanes.to_string()),
        ("dead zone", show::size(info.dead_zone)),
        ("state", state.to_owned()),
        ("files", report.files.to_string()),
    ];
    facts
        .iter()
        .try_for_each(|(name, value)| writeln!(out, "{name:<14} {value}"))?;
    writeln!(out)?;
    let share = |bytes| {
        format!(
            "{:>11} {:>6.2}%",
            show::size(bytes),
            bytes as f64 * 100.0 / info.size as f64
        )
    };
    for (name, bytes) in uses(&report.space) {
        writeln!(out, "{:<14} {}", name.replace('_', " "), share(bytes))?;
    }
    writeln!(
        out,
        "{:<14} {}  (replicas, checksums and parity)",
        "protection",
        share(report.space.protection())
    )?;
    if !report.snapshots.is_empty() {
        writeln!(out)?;
        snapshot::print_table(out, &report.snapshots)?;
    }
    if !report.is_clean() {
        writeln!(
            out,
            "\nThe metadata has {}: run novafs fsck.",
            show::count(report.problem_count, "problem")
        )?;
    }
    Ok(())
}

fn print_log(out: &mut impl Write, log: &InodeLog) -> io::Result<()> {
    let place = |place: &Place| match place.replica {
        Some(replica) => format!("{:#x}, replica at {replica:#x}", place.primary),
        None => format!("{:#x}", place.primary),
    };
    writeln!(out, "inode {} at {}", log.ino, place(&log.place))?;
    log.pages
        .iter()
        .try_for_each(|page| writeln!(out, "log page at {}", place(page)))?;
    writeln!(
        out,
        "\n{:>12} {:>5}  {:<20}  ENTRY",
        "OFFSET", "EPOCH", "TIME"
    )?;
    for entry in &log.entries {
        let time = show::time(entry.time);
        write!(
            out,
            "{:>#12x} {:>5}  {time:<20}  {}",
            entry.offset, entry.epoch, entry.kind
        )?;
        entry
            .fields
            .iter()
            .try_for_each(|(name, field)| match field {
                Field::Number(number) => write!(out, " {name}={number}"),
                Field::Mode(mode) => write!(out, " {name}={mode:04o}"),
                Field::Text(text) => write!(out, " {name}={}", show::escaped(text)),
                other => write!(out, " {name}={other:?}"),
            })?;
        writeln!(out)?;
    }
    log.damage
        .iter()
        .try_for_each(|damage| writeln!(out, "{damage}"))
}

fn time_as_json(time: Timestamp) -> Value {
    json!({ "seconds": time.seconds, "nanoseconds": time.nanoseconds })
}

/// A string, or an array of bytes if it is not UTF-8.
fn name_as_json(name: &[u8]) -> Value {
    str::from_utf8(name).map_or_else(|_| name.into(), Value::from)
}

fn image_as_json(report: &Report) -> Value {
    let info = &report.info;
    let snapshots = report.snapshots.iter().map(|snapshot| {
        json!({
            "name": name_as_json(&snapshot.name),
            "id": snapshot.id,
            "taken": time_as_json(snapshot.taken),
            "exclusive_bytes": snapshot.exclusive_bytes,
        })
    });
    json!({
        "superblock": {
            "version": info.version,
            "features": feature_names(info),
            "id": id_in_hex(report),
            "created": time_as_json(info.created),
            "size": info.size,
            "protection": info.protection.to_string(),
            "lanes": info.lanes,
            "dead_zone": info.dead_zone,
        },
        "cleanly_unmounted": report.cleanly_unmounted,
        "files": report.files,
        "space": Value::from_iter(uses(&report.space)),
        "protection_bytes": report.space.protection(),
        "snapshots": Value::from_iter(snapshots),
        "metadata_problems": report.problem_count,
    })
}

fn log_as_json(log: &InodeLog) -> Value {
    let place = |place: &Place| json!({ "primary": place.primary, "replica": place.replica });
    let field = |(name, field): &(&str, Field)| {
        let value = match field {
            Field::Number(number) => json!(number),
            Field::Mode(mode) => json!(mode),
            Field::Text(text) => name_as_json(text),
            other => json!(format!("{other:?}")),
        };
        (name.to_string(), value)
    };
    let entries = log.entries.iter().map(|entry| {
        json!({
            "offset": entry.offset,
            "epoch": entry.epoch,
            "time": time_as_json(entry.time),
            "kind": entry.kind,
            "fields": Map::from_iter(entry.fields.iter().map(field)),
        })
    });
    json!({
        "ino": log.ino,
        "inode": place(&log.place),
        "log_pages": Value::from_iter(log.pages.iter().map(place)),
        "entries": Value::from_iter(entries),
        "damage": log.damage.map(|damage| damage.to_string()),
    })
}
