//! Commands about the file system as a whole: space, snapshots, errors and activity.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::mem;

use nova_client::{self as fs, Damage};

use crate::builtin::Builtin;
use crate::call::{About, Call, Failure, Outcome};
use crate::values::{self, TABLE_ROWS, show_size, show_time};

/// As fsck(8) has them.
const REPAIRED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;

pub const ALL: &[Builtin] = &[
    Builtin {
        usage: "df [-b]",
        about: "Show used and free space",
        options: &[
            ("-h, --human-readable", "in K, M and G, the default"),
            ("-b, --bytes", "in bytes"),
        ],
        operands: 0..=1,
        run: df,
    },
    Builtin {
        usage: "snapshot create NAME | delete NAME | list | rollback [-f] NAME",
        about: "Work with snapshots, whose files are under /.snapshots/NAME",
        options: &[("-f, --force", "let a rollback discard later snapshots")],
        operands: 1..=2,
        run: snapshot,
    },
    Builtin {
        usage: "scrub",
        about: "Verify and repair everything; status 1 if repaired, 4 if not all",
        options: &[],
        operands: 0..=0,
        run: scrub,
    },
    Builtin {
        usage: "errors",
        about: "Count the media errors found and repaired since the mount",
        options: &[],
        operands: 0..=0,
        run: errors,
    },
    Builtin {
        usage: "counters",
        about: "Count operations, fences and bytes; needs --mount-options counters",
        options: &[],
        operands: 0..=0,
        run: counters,
    },
    Builtin {
        usage: "trace",
        about: "Print the latest requests for Perfetto; needs --mount-options trace",
        options: &[],
        operands: 0..=0,
        run: trace,
    },
    Builtin {
        usage: "locate FILE [OFFSET]",
        about: "Print where in the image a byte of a file lies, for --machine-check",
        options: &[],
        operands: 1..=2,
        run: locate,
    },
];

fn df(call: &mut Call) -> Outcome {
    for path in &call.operands {
        fs::metadata(path).about(path)?;
    }
    let usage = fs::usage()?;
    let used = usage.blocks - usage.free_blocks;
    let show = |blocks| match call.has("-b") {
        true => u64::to_string(&(blocks * usage.block_size)),
        false => show_size(blocks * usage.block_size),
    };
    let rows = [
        ["SIZE", "USED", "FREE", "USE", "INODES", "MOUNTED ON"].map(String::from),
        [
            show(usage.blocks),
            show(used),
            show(usage.free_blocks),
            format!("{}%", (used * 100).div_ceil(usage.blocks)),
            usage.inodes.to_string(),
            String::from_utf8_lossy(fs::MOUNT_POINT).into(),
        ],
    ];
    call.print(values::table(">>>>><", &rows))
}

fn snapshot(call: &mut Call) -> Outcome {
    match (&call.operands[..], call.has("-f")) {
        ([b"create", name], false) => fs::create_snapshot(name).about(name),
        ([b"delete", name], false) => fs::delete_snapshot(name).about(name),
        ([b"rollback", name], force) => fs::rollback(name, force).about(name),
        ([b"list"], false) => {
            let mut rows = vec![["TAKEN (UTC)", "DELETING FREES", "NAME"].map(Vec::from)];
            for snapshot in fs::snapshots()? {
                if rows.len() == TABLE_ROWS {
                    call.print(values::table("<><", &mem::take(&mut rows)))?;
                }
                rows.push([
                    show_time(snapshot.taken).into(),
                    show_size(snapshot.exclusive_bytes).into(),
                    call.shown(&snapshot.name),
                ]);
            }
            call.print(values::table("<><", &rows))
        }
        _ => Err(Failure::usage("that is none of its forms")),
    }
}

fn scrub(call: &mut Call) -> Outcome {
    let report = fs::scrub()?;
    for Damage { ino, page } in report.damage {
        call.print_line(match page {
            Damage::METADATA => format!("inode {ino}: its metadata is beyond repair"),
            _ => format!("inode {ino}: page {page} is beyond repair"),
        })?;
    }
    let fs::ScrubTotals {
        inodes,
        pages,
        repaired,
        damaged,
    } = report.totals;
    call.status = match (repaired, damaged) {
        (0, 0) => 0,
        (_, 0) => REPAIRED,
        _ => DAMAGE_LEFT,
    };
    call.print_line(format!("Inodes checked: {inodes}, pages checked: {pages}"))?;
    let found = repaired + damaged;
    call.print_line(format!(
        "Errors found: {found}, repaired: {repaired}, beyond repair: {damaged}"
    ))
}

fn errors(call: &mut Call) -> Outcome {
    let counters = fs::counters()?;
    let counts = [
        ("machine checks", counters.machine_checks),
        ("metadata repaired", counters.metadata_repaired),
        ("metadata lost", counters.metadata_lost),
        ("data pages repaired", counters.data_repaired),
        ("data pages lost", counters.data_lost),
        ("known bad blocks", counters.bad_blocks),
    ];
    counts
        .iter()
        .try_for_each(|(what, count)| call.print_line(format!("{what}: {count}")))
}

fn counters(call: &mut Call) -> Outcome {
    needing(fs::activity(), "it needs --mount-options counters")?
        .iter()
        .try_for_each(|(what, count)| call.print_line(format!("{what}: {count}")))
}

fn trace(call: &mut Call) -> Outcome {
    let text = needing(fs::trace(), "it needs --mount-options trace")?;
    // In parts, so that it is not held twice.
    text.chunks(1 << 16).try_for_each(|part| call.print(part))
}

fn needing<T>(answer: fs::Result<T>, advice: &'static str) -> Result<T, Failure> {
    answer.map_err(|error| match error.errno() {
        runtime::error::EOPNOTSUPP => Failure::from(advice),
        _ => error.into(),
    })
}

fn locate(call: &mut Call) -> Outcome {
    let (path, offset) = (
        call.operands[0],
        call.operands.get(1).copied().map_or(Ok(0), values::size)?,
    );
    let found = fs::locate(path, offset).map_err(|error| match error.errno() {
        runtime::error::ENXIO => Failure::from("that byte is in a hole, or past the end"),
        _ => error.into(),
    });
    call.print_line(format!("{:#x}", found.about(path)?))
}
