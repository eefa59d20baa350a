//! Commands about the processes beside the shell.

use alloc::string::{String, ToString};
use alloc::vec;

use nova_client as fs;
use nova_line::quote;
use runtime::abi::boot::SYSTEM;
use runtime::capability::Capability;
use runtime::env;
use runtime::process::{self, Child, ProcessInfo};

use crate::builtin::{Builtin, MANY};
use crate::call::{Call, Failure, Outcome};
use crate::values;

const INIT: u64 = 1;

pub const ALL: &[Builtin] = &[
    Builtin {
        usage: "ps",
        about: "List the processes",
        options: &[],
        operands: 0..=0,
        run: ps,
    },
    Builtin {
        usage: "kill PID...",
        about: "End processes",
        options: &[("-9", "changes nothing: a process always ends at once")],
        operands: 1..=MANY,
        run: kill,
    },
    Builtin {
        usage: "service restart",
        about: "Kill the file service, and wait until its successor answers",
        options: &[],
        operands: 1..=1,
        run: service,
    },
];

fn ps(call: &mut Call) -> Outcome {
    let mut rows = vec![["PID", "UID", "THREADS", "MEMORY", "NAME"].map(String::from)];
    for process in process::list() {
        rows.push([
            process.pid.to_string(),
            process.uid.to_string(),
            process.threads.to_string(),
            values::show_size(process.memory),
            quote(process.name.as_bytes()),
        ]);
    }
    call.print(values::table(">>>><", &rows))
}

fn kill(call: &mut Call) -> Outcome {
    let pid = |operand: &[u8]| values::number::<u64>(operand, "a process id; `ps` lists them");
    // One mistyped id must not leave the job half done.
    for operand in &call.operands {
        pid(operand)?;
    }
    call.each_operand(0, |_, operand| {
        let pid = pid(operand)?;
        let found = process::list().find(|process| process.pid == pid);
        let process = found.ok_or("no such process")?;
        if (pid == INIT || process.parent == INIT) && !is_service(&process) {
            return Err("the machine cannot do without it; `exit` powers off".into());
        }
        end(pid)
    })
}

fn service(call: &mut Call) -> Outcome {
    if call.operands[0] != b"restart" {
        return Err(Failure::usage("that is none of its forms"));
    }
    // An instance that has just been killed may have no successor yet.
    fs::usage()?;
    end(process::list()
        .find(is_service)
        .ok_or("it is not running")?
        .pid)?;
    Ok(fs::usage().map(drop)?)
}

fn is_service(process: &ProcessInfo) -> bool {
    process.parent == INIT && process.name.as_bytes() == b"service"
}

/// Returns once the process is gone.
fn end(pid: u64) -> Outcome {
    let system = env::descriptor(SYSTEM).ok_or("this shell has no right to end processes")?;
    let process = Child::open(&Capability::from(system), pid)?;
    process.kill()?;
    Ok(process.wait().map(drop)?)
}
