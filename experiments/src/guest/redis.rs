//! Redis's MSET, with an append-only file that is synced before each reply, and with none.

use anyhow::Result;

use super::{NONE, gain};
use crate::catalog::Experiment;
use crate::lab::Lab;
use crate::results::{Claim, Figure, Findings};
use crate::script::{Peers, Script};

pub const EXPERIMENT: Experiment = Experiment::new(
    "redis",
    "Redis with and without its append-only file, in the guest",
    run,
);

const DURABLE: &str = "append-only file";
const VOLATILE: &str = "no persistence";

fn run(lab: &Lab) -> Result<Findings> {
    let (samples, requests) = lab.scale((3, 400), (1, 20));
    // Debian's redis-server package is this link, and a daemon that nobody has asked for.
    let script = format!(
        r#"ln -s "$(which redis-check-rdb)" redis-server
        ask() {{ redis-cli -s /tmp/redis "$@"; }}
        start() {{
            ./redis-server --port 0 --unixsocket /tmp/redis --save '' --enable-debug-command yes \
                --appendfsync always --appendonly $1 > log &
            until ask ping 2>&1 | grep -q PONG; do kill -0 $! || {{ cat log >&2; exit 1; }}; sleep 0.05; done
        }}
        crash() {{ kill -9 $!; wait $! 2> log || true; }}
        load() {{
            redis-benchmark -s /tmp/redis -c 1 -n {requests} -r 1000 -d 100 --csv -t mset > output
            awk -F'"' -v name="$1" '/MSET/ {{ print name, $4 }}' output | grep .
        }}
        measure() {{
            for _ in $(seq {samples}); do load "$1"; done
            ask info commandstats | grep 'mset:calls={all},.*rejected_calls=0,failed_calls=0' > output
        }}
        start no; measure '{VOLATILE}'; crash
        start yes; measure '{DURABLE}'; before=$(ask debug digest); crash
        echo "$before" | grep -xE '[0-9a-f]{{40}}' | grep -q '[^0]'
        start yes; [ "$(ask debug digest)" = "$before" ]; crash"#,
        all = samples * requests
    );
    let programs = ["redis-check-rdb", "redis-cli", "redis-benchmark"];
    let script = programs
        .into_iter()
        .fold(Script::new(script).peers(Peers::Dax), |script, program| {
            script.with(program, "redis-tools")
        });
    let mut figure = Figure::new(
        "redis",
        "Redis's MSET of ten keys",
        "persistence",
        "requests a second",
    )
    .method(format!(
        "{}; {samples} samples of {requests} requests from one client, over a Unix socket. The \
         server is then killed, and must rebuild the same data from its file.",
        lab.machine.processors()
    ));
    figure.add_all(&lab.linux(&lab.machine, &lab.modes(), &script)?, 1.0);

    let what =
        |system| format!("Redis on {system}: speed with no persistence, over that with its file");
    let cost = |system| gain(&figure, system, VOLATILE, DURABLE);
    let claims = [
        Claim::thesis("figure 5.3", what(NONE), ..=1.38, "×", cost(NONE)),
        Claim::thesis(
            "figure 5.3",
            what("ext4-DAX"),
            1.59..,
            "×",
            cost("ext4-DAX"),
        ),
        Claim::thesis("figure 5.3", what("XFS-DAX"), 2.8.., "×", cost("XFS-DAX")),
    ];
    Ok(Findings::new([figure], claims))
}
