//! Commands that change modes, owners, times and extended attributes.

use nova_client::{self as fs, AsPath, File, Path, Time, XattrMode};
use nova_line::quote;
use runtime::error::ENOENT;

use crate::builtin::{Builtin, MANY};
use crate::call::{About, Call, Failure, Outcome};
use crate::values;

const NO_FOLLOW: (&str, &str) = ("-h, --no-dereference", "act on a symlink itself");

pub const ALL: &[Builtin] = &[
    Builtin {
        usage: "chmod MODE PATH...",
        about: "Set permissions, as in 640, +x or u=rw,go-rwx",
        options: &[],
        operands: 2..=MANY,
        run: chmod,
    },
    Builtin {
        usage: "chown [-h] [UID][:GID] PATH...",
        about: "Set the owner or the group, by number",
        options: &[NO_FOLLOW],
        operands: 2..=MANY,
        run: chown,
    },
    Builtin {
        usage: "touch [-achm] [-d TIME] PATH...",
        about: "Set times, making files that are missing",
        options: &[
            (
                "-d, --date TIME",
                "not now, but '2024-05-17 09:30:00' (UTC) or @SECONDS",
            ),
            ("-a", "only the time of access"),
            ("-m", "only the time of modification"),
            ("-c, --no-create", "make no file"),
            NO_FOLLOW,
        ],
        operands: 1..=MANY,
        run: touch,
    },
    Builtin {
        usage: "xattr [-h] list PATH | get PATH NAME | set PATH NAME VALUE | remove PATH NAME",
        about: "Work with extended attributes, such as user.colour",
        options: &[NO_FOLLOW],
        operands: 2..=4,
        run: xattr,
    },
];

fn subject<'a>(call: &Call, path: &'a [u8]) -> Path<'a> {
    if call.has("-h") {
        fs::no_follow(path)
    } else {
        path.as_path()
    }
}

fn chmod(call: &mut Call) -> Outcome {
    let change = call.operands[0];
    let expected = "a mode such as 640 or u+x";
    // Before any path, since what follows a mistaken option is no path.
    values::parse(change, expected, |text| changed_mode(text, 0, false))?;
    call.each_operand(1, |_, path| {
        let file = fs::metadata(path)?;
        let read = |text: &str| changed_mode(text, file.permissions(), file.is_dir());
        Ok(fs::set_permissions(
            path,
            values::parse(change, expected, read)?,
        )?)
    })
}

fn changed_mode(change: &str, mut mode: u32, is_directory: bool) -> Option<u32> {
    if change.starts_with(|c: char| c.is_ascii_digit()) {
        return u32::from_str_radix(change, 8)
            .ok()
            .filter(|&mode| mode <= 0o7777);
    }
    for clause in change.split(',') {
        let (who, rest) = clause.split_at(clause.find(['+', '-', '='])?);
        let (operator, what) = rest.split_at(1);
        let search = if is_directory || mode & 0o111 != 0 {
            0o111
        } else {
            0
        };
        let who = if who.is_empty() { "a" } else { who };
        let who = union(who, "ugoa", &[0o4700, 0o2070, 0o1007, 0o7777])?;
        let bits = who
            & union(
                what,
                "rwxXst",
                &[0o444, 0o222, 0o111, search, 0o6000, 0o1000],
            )?;
        mode = match operator {
            "+" => mode | bits,
            "-" => mode & !bits,
            _ => mode & !who | bits,
        };
    }
    Some(mode)
}

/// The `bits` of each of the `typed` letters.
fn union(typed: &str, letters: &str, bits: &[u32]) -> Option<u32> {
    typed
        .chars()
        .try_fold(0, |all, letter| Some(all | bits[letters.find(letter)?]))
}

fn chown(call: &mut Call) -> Outcome {
    let (uid, gid) = values::parse(
        call.operands[0],
        "an owner such as 1000, 1000:100 or :100",
        |text| {
            let id = |text: &str| match text {
                "" => Some(None),
                "root" => Some(Some(0)),
                _ => text.parse().ok().filter(|&id| id != u32::MAX).map(Some),
            };
            let (user, group) = text.split_once(':').unwrap_or((text, ""));
            Some((id(user)?, id(group)?)).filter(|&ids| ids != (None, None))
        },
    )?;
    call.each_operand(1, |call, path| {
        Ok(fs::chown(subject(call, path), uid, gid)?)
    })
}

fn touch(call: &mut Call) -> Outcome {
    let time = call.value("-d").map_or(Ok(Time::NOW), values::time)?;
    let unless_only = |other, this| {
        if call.has(other) && !call.has(this) {
            Time::KEEP
        } else {
            time
        }
    };
    let (accessed, modified) = (unless_only("-m", "-a"), unless_only("-a", "-m"));
    call.each_operand(0, |call, path| {
        match fs::set_times(subject(call, path), accessed, modified) {
            Err(error) if error.errno() == ENOENT && call.has("-c") => Ok(()),
            Err(error) if error.errno() == ENOENT => {
                let file = File::options().write(true).create(true).open(path)?;
                Ok(fs::set_times(&file, accessed, modified)?)
            }
            other => Ok(other?),
        }
    })
}

fn xattr(call: &mut Call) -> Outcome {
    let (action, path) = (call.operands[0], call.operands[1]);
    let file = subject(call, path);
    match (action, &call.operands[2..]) {
        (b"list", []) => {
            let mut names = fs::list_xattrs(file).about(path)?;
            names.sort_unstable();
            names
                .iter()
                .try_for_each(|name| call.print_line(call.shown(name)))
        }
        (b"get", [name]) => {
            let value = fs::get_xattr(file, name).about(name).about(path)?;
            match call.streams.output.is_terminal {
                true => call.print_line(quote(&value)),
                false => call.print(value),
            }
        }
        (b"set", [name, value]) => fs::set_xattr(file, name, value, XattrMode::Any)
            .about(name)
            .about(path),
        (b"remove", [name]) => fs::remove_xattr(file, name).about(name).about(path),
        _ => Err(Failure::usage("that is none of its forms")),
    }
}
