//! LMDB and Tokyo Cabinet, with `msync` done by the file system and then in user space.

use anyhow::Result;

use super::NONE;
use crate::catalog::Experiment;
use crate::lab::{Lab, Sample};
use crate::results::{Claim, Figure, Findings};
use crate::script::{Peers, Script};

pub const EXPERIMENT: Experiment = Experiment::new(
    "mapped-stores",
    "LMDB and Tokyo Cabinet, with msync and with clwb, in the guest",
    run,
);

const IN_USER_SPACE: &str = ", clwb";
const CABINET: &str = "Tokyo Cabinet";

fn run(lab: &Lab) -> Result<Findings> {
    let (samples, inserts) = lab.scale((3, 100), (1, 10));
    let measure = |msync: &str, peers| {
        let script = Script::new(format!(
            "NOVA_MSYNC={msync} mapped_stores {samples} {inserts}"
        ))
        .peers(peers);
        let source = include_str!("../../programs/mapped_stores.c");
        lab.linux(
            &lab.machine,
            &lab.modes(),
            &script.compile("mapped_stores.c", source, &["-llmdb", "-ltokyocabinet"]),
        )
    };
    let title = "Durable inserts into LMDB and Tokyo Cabinet";
    let mut figure = Figure::new("mapped-stores", title, "store", "inserts a second").method(format!(
        "{}; {samples} samples of {inserts} inserts of 1 KiB. The clwb series set NOVA_MSYNC=clwb, \
         which flushes every line that msync names. The engines are unchanged, so both name their \
         whole mapping, and Tokyo Cabinet calls fsync as well; the thesis changed them to flush only what they wrote.",
        lab.machine.processors()
    ));
    figure.add_all(&measure("service", Peers::Dax)?, 1.0);
    for Sample {
        system,
        name,
        value,
    } in measure("clwb", Peers::None)?
    {
        figure.add(name, system + IN_USER_SPACE, value);
    }

    let claims = [
        ("LMDB", "LMDB", 11.0),
        (CABINET, CABINET, 1.82),
        ("Tokyo Cabinet, wholly mapped", CABINET, 6.0),
    ];
    let claims = claims.map(|(store, over, least)| {
        let rates = figure
            .median(store, &format!("{NONE}{IN_USER_SPACE}"))
            .zip(figure.median(over, NONE));
        let what = format!("{store} with clwb, over {over} with msync");
        Claim::thesis(
            "figure 5.2",
            what,
            least..,
            "×",
            rates.map(|(clwb, msync)| clwb / msync),
        )
    });
    Ok(Findings::new([figure], claims))
}
