//! A mount grants each caller what the host's own file systems do.

use crate::support::{Scratch, isolated};

/// Each is tried by each caller, on [`FILES`] made afresh.
const ACTIONS: &[&str] = &[
    "cat closed/secret",
    "ls closed",
    "echo new >> closed/secret",
    "truncate -s 1 closed/secret",
    "touch closed/new; mkdir closed/sub",
    "ln -s secret closed/link",
    "mv closed/secret closed/moved",
    "rm -f sticky/theirs",
    "chmod 2755 sticky/theirs",
    "chown 8:8 set-id",
    "chown : set-id",
    "chgrp 5 locking",
    "touch -d @1 set-id",
    "mknod sticky/device c 1 3",
    "echo new >> set-id",
    "echo new > set-id",
    "truncate -s 1 set-id",
    "fallocate -l 8K set-id",
    "unshare -r sh -c 'echo new >> set-id'",
];

const FILES: &str = "mkdir -m 700 closed; mkdir -m 1777 sticky
    echo old | tee closed/secret sticky/theirs set-id locking > /dev/null
    chown -R 7:7 .; chown 5 locking; chmod 600 closed/secret; chmod 6777 set-id; chmod 2644 locking";

fn callers() -> Vec<String> {
    let user = "--reuid 5 --regid 5 --clear-groups";
    let mut callers = vec![String::new(), user.into(), "--reuid 7".into()];
    for capability in [
        "dac_override",
        "dac_read_search",
        "fowner",
        "chown",
        "fsetid",
        "mknod",
    ] {
        callers.push(format!(
            "{user} --inh-caps +{capability} --ambient-caps +{capability}"
        ));
    }
    callers.push("--bounding-set -fsetid,-dac_override".into());
    callers
}

#[test]
fn capabilities_count_as_they_do_on_the_host() {
    isolated(|| {
        let scratch = Scratch::with_image("--size 32M");
        scratch.shell("chmod 755 .; mkdir host; mount -t tmpfs tmpfs host");
        let mounted = scratch.mount("");
        let (mut outcomes, mut differences) = (Vec::new(), String::new());
        for action in ACTIONS {
            scratch.write("action", action);
            for caller in callers() {
                let [ours, hosts] = ["mnt", "host"].map(|place| {
                    scratch.shell(&format!(
                        "mkdir {place}/d; cd {place}/d; {FILES}
                         setpriv {caller} sh -e ../../action 2>&1 && echo allowed
                         find . -printf '%p %M %U %G' -type f -printf ' %s\\n' -o -printf '\\n' | sort
                         cd ..; rm -r d"
                    ))
                });
                if ours != hosts {
                    differences +=
                        &format!("setpriv {caller} {action}\n{ours}On the host:\n{hosts}\n");
                }
                outcomes.push(ours.contains("allowed\n"));
            }
        }
        assert!(differences.is_empty(), "{differences}");
        assert!(outcomes.contains(&true) && outcomes.contains(&false));
        mounted.unmount();
    });
}
