//! Cuts the power at every fence of every put, in the ways that the simulator's cache allows.

use std::collections::BTreeSet;

use nova::sim::{Mode, SimMedia, Site};

use super::*;

/// Few, so that buckets collide and slots are soon used again.
const KEYS: u64 = 12;
const PUTS: u64 = 30;
const STATES_AT_A_FENCE: usize = 16;

#[derive(Default)]
struct Explored {
    states: usize,
    fences: BTreeSet<Site>,
}

fn explore<I: Index>(design: Design, mode: Mode, dropped: Option<Site>) -> Result<Explored> {
    let media = SimMedia::new(mode.size);
    let platform = Arc::new(nova::HostPlatform);
    nova::format(media.clone(), platform, &mode.format_options())?;
    dropped.into_iter().for_each(|site| media.drop_site(site));
    let mut store = Store::<I>::open(media.clone(), design, KEYS + 1)?;
    let (mut after, mut explored) = ([None; KEYS as usize], Explored::default());
    for put in 0..PUTS {
        let (key, before) = (scramble(put) % KEYS, after);
        after[key as usize] = Some(put);
        let (outcome, recording) = media.record(|| store.put(key, &value_of(put)));
        outcome?;
        for point in recording.crash_points {
            explored.fences.extend(point.fence());
            for state in point.states(STATES_AT_A_FENCE, put) {
                let mut found = Store::<I>::open(state.media(), design, KEYS + 1)?;
                ensure!(
                    found.holds(&after)? || (point.fence().is_some() && found.holds(&before)?),
                    "put {put} is neither done nor undone {state}"
                );
                // There is room for this only if the crash leaked no slot.
                for key in (0..KEYS).chain(0..1) {
                    found.put(key, &value_of(PUTS))?;
                }
                ensure!(
                    found.holds(&[Some(PUTS); KEYS as usize])?,
                    "puts go wrong after a crash in put {put} {state}"
                );
                explored.states += 1;
            }
        }
    }
    Ok(explored)
}

fn survives<I: Index>(design: Design) {
    for mode in [Mode::NONE, Mode::FULL] {
        let states = explore::<I>(design, mode, None).unwrap().states;
        println!(
            "{} {design:?}, {}: {states} states",
            I::NAME,
            mode.protection
        );
        assert!(states > 5 * PUTS as usize);
    }
}

fn needs_both_fences<I: Index>() {
    let explore = |dropped| explore::<I>(Design::Mapped, Mode::NONE, dropped);
    let fences = explore(None).unwrap().fences;
    assert_eq!(fences.len(), 2);
    for site in fences {
        assert!(explore(Some(site)).is_err(), "{site} was not missed");
    }
}

#[test]
fn a_mapped_hash_table_survives_every_crash() {
    survives::<HashTable>(Design::Mapped);
}

#[test]
fn a_mapped_skip_list_survives_every_crash() {
    survives::<SkipList>(Design::Mapped);
}

#[test]
fn the_logged_twins_survive_every_crash() {
    survives::<HashTable>(Design::Logged);
    survives::<SkipList>(Design::Logged);
}

#[test]
fn a_missing_fence_is_noticed() {
    needs_both_fences::<HashTable>();
    needs_both_fences::<SkipList>();
}
