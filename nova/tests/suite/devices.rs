//! Several NVDIMMs as one file system, and NUMA nodes.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use nova::sim::{Explorer, Failure, Mode, SimMedia, SimPlatform, pattern};
use nova::{
    Device, DeviceSet, Error, FileSystem, Media, Node, Platform, Poisoned, Result, Timestamp,
    XattrMode,
};

use crate::crashes::explorer;
use crate::support::{MIB, PAGE, PROTECTIONS, Paths, ROOT};

const SIZE: u64 = 32 * MIB;

/// Devices are slices of one simulated media, so that one power cut takes them all.
struct Slice(Arc<SimMedia>, Range<u64>);

impl Media for Slice {
    fn size(&self) -> u64 {
        self.1.end - self.1.start
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        assert!(offset + into.len() as u64 <= self.size());
        self.0.load(self.1.start + offset, into)
    }

    fn store(&self, offset: u64, bytes: &[u8]) {
        assert!(offset + bytes.len() as u64 <= self.size());
        self.0.store(self.1.start + offset, bytes);
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        assert!(offset + bytes.len() as u64 <= self.size());
        self.0.stream(self.1.start + offset, bytes);
    }

    fn flush(&self, offset: u64, length: u64) {
        self.0.flush(self.1.start + offset, length);
    }

    fn fence(&self) {
        self.0.fence();
    }
}

/// The slices with these numbers, each on the node of the same number.
fn devices(media: &Arc<SimMedia>, numbers: &[u32]) -> Vec<Device> {
    let device = |&number: &u32| {
        let start = u64::from(number) * SIZE;
        let mut device = Device::new(Arc::new(Slice(media.clone(), start..start + SIZE)));
        device.node = number;
        device
    };
    numbers.iter().map(device).collect()
}

/// A thread that can move between nodes.
#[derive(Default)]
struct OnNode(AtomicU32);

impl Platform for OnNode {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn random(&self) -> u64 {
        fastrand::u64(..)
    }

    fn node(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

fn format(media: &Arc<SimMedia>, numbers: &[u32], mut mode: Mode) {
    mode.lanes = 8;
    let platform = Arc::new(OnNode::default());
    let set = DeviceSet::create(devices(media, numbers), &*platform).unwrap();
    nova::format(set.media(), platform, &mode.format_options()).unwrap();
}

fn mount(media: &Arc<SimMedia>, numbers: &[u32]) -> Result<FileSystem> {
    let set = DeviceSet::open(devices(media, numbers))?;
    FileSystem::mount(
        set.media(),
        SimPlatform::at(Timestamp::default()),
        &Default::default(),
    )
}

#[test]
fn a_file_larger_than_any_device_reads_back_in_any_order() {
    for mode in PROTECTIONS {
        let (media, bytes) = (SimMedia::new(3 * SIZE), pattern(1, 64 * MIB as usize));
        format(&media, &[0, 1, 2], mode);
        mount(&media, &[0, 1, 2]).unwrap().put("large", &bytes);
        for order in [[2, 0, 1], [1, 2, 0]] {
            let fs = mount(&media.power_cut(), &order).unwrap();
            assert!(fs.get("large") == bytes, "{mode}");
        }
    }
}

#[test]
fn a_missing_or_foreign_device_is_refused_by_number_and_nothing_changes() {
    let media = SimMedia::new(7 * SIZE);
    format(&media, &[0, 1, 2], Mode::FULL);
    format(&media, &[3, 4], Mode::FULL);
    format(&media, &[5], Mode::FULL);
    let before = media.fingerprint();
    let missing = |number| Error::MissingDevice { number, count: 3 };
    for (numbers, expected) in [
        (&[2, 0][..], missing(2)),
        (&[1], missing(1)),
        (&[0, 4, 2], Error::ForeignDevice(2)),
        (&[5, 0, 1, 2], Error::ForeignDevice(1)),
        (&[0, 1, 6], Error::ForeignDevice(3)),
        (&[0, 1, 1], Error::ForeignDevice(3)),
        (
            &[5, 6],
            Error::Invalid("these devices were not formatted together"),
        ),
    ] {
        assert_eq!(mount(&media, numbers).err(), Some(expected), "{numbers:?}");
    }
    assert_eq!(
        nova::probe(&*devices(&media, &[0])[0].media),
        Err(missing(2))
    );
    assert_eq!(media.fingerprint(), before);
    mount(&media, &[5]).unwrap();
}

#[test]
fn either_copy_of_a_label_repairs_the_other() {
    let media = SimMedia::new(2 * SIZE);
    format(&media, &[0, 1], Mode::FULL);
    for place in [SIZE, 2 * SIZE - PAGE, SIZE] {
        media.scribble(place + 20, b"stray");
        let open = || DeviceSet::open(devices(&media, &[1, 0])).unwrap();
        assert_eq!([open(), open()].map(|set| set.repaired_labels()), [1, 0]);
        mount(&media, &[1, 0]).unwrap();
    }
}

#[test]
fn a_set_has_up_to_64_devices() {
    let (media, numbers) = (SimMedia::new(65 * SIZE), Vec::from_iter(0..65));
    format(&media, &numbers[..64], Mode::FULL);
    mount(&media, &numbers[..64]).unwrap().put("f", b"text");
    assert_eq!(mount(&media, &numbers[..64]).unwrap().get("f"), b"text");
    let refusal = DeviceSet::create(devices(&media, &numbers), &OnNode::default()).err();
    assert!(refusal.unwrap().to_string().contains("between 1 and 64"));
}

/// Crashes while three devices are made a set again, in another order. Returns what the crashes
/// left: no file system, the new one or the old one, as `None`, `Some(false)` and `Some(true)`.
pub fn explore_remaking(explorer: &mut Explorer) -> Result<BTreeSet<Option<bool>>, Failure> {
    let media = SimMedia::new(3 * SIZE);
    format(&media, &[0, 1, 2], Mode::FULL);
    mount(&media, &[0, 1, 2])?.put("old", b"contents");
    explorer.dropped.inspect(|site| media.drop_site(site));
    // The first device stays first, and the old superblock with it.
    let ((), recording) = media.record(|| format(&media, &[0, 2, 1], Mode::FULL));
    let mut outcomes = BTreeSet::new();
    for point in &recording.crash_points {
        explorer.coverage.sites.extend(point.fence());
        for state in point.states(explorer.effort.states_per_fence, explorer.seed) {
            let fs = match mount(&state.media(), &[0, 1, 2]) {
                Err(Error::NotAnImage | Error::ForeignDevice(_) | Error::Invalid(_))
                    if point.fence().is_some() =>
                {
                    outcomes.insert(None);
                    continue;
                }
                mounted => mounted?,
            };
            let is_old = fs.at("old").is_ok();
            // With its devices out of order, the old one would find its replicas gone.
            if is_old && (fs.counters().metadata_repaired > 1 || fs.get("old") != b"contents") {
                return Err(Error::Invalid("new labels lead to the old file system").into());
            }
            outcomes.insert(Some(is_old));
        }
    }
    Ok(outcomes)
}

#[test]
fn a_crash_while_a_set_is_remade_leaves_the_old_one_the_new_one_or_a_refusal() {
    let outcomes = explore_remaking(&mut explorer(Mode::FULL, 32, 1)).unwrap();
    assert_eq!(outcomes, [None, Some(false), Some(true)].into());
}

#[test]
fn blocks_come_from_the_threads_node_unless_the_file_prefers_another() {
    for mode in PROTECTIONS {
        let (media, platform) = (SimMedia::new(2 * SIZE), Arc::new(OnNode::default()));
        format(&media, &[0, 1], mode);
        let set = DeviceSet::open(devices(&media, &[0, 1])).unwrap();
        let fs = FileSystem::mount(set.media(), platform.clone(), &Default::default()).unwrap();
        // More than one lane's part, so that it shows where a lane turns when it runs out.
        let nodes_written = |file: &Node| {
            fs.write(file, 0, &vec![1; 12 * MIB as usize], ROOT)
                .unwrap();
            let offsets = (0..12 * MIB / PAGE).map(|page| fs.locate(file, page).unwrap().unwrap());
            let mut nodes: Vec<_> = offsets
                .flat_map(|at| set.locate(at..at + PAGE))
                .map(|(node, _)| node)
                .collect();
            nodes.dedup();
            fs.truncate(file, 0, ROOT).unwrap();
            nodes
        };
        let file = fs.put("f", b"");
        let prefer =
            |node: &[u8]| fs.set_xattr(&file, b"system.numa_node", node, XattrMode::Any, ROOT);
        assert_eq!(nodes_written(&file), [0], "{mode}");
        platform.0.store(1, Relaxed);
        assert_eq!(nodes_written(&file), [1], "{mode}");
        prefer(b"0\n").unwrap();
        assert_eq!(nodes_written(&file), [0], "{mode}");
        assert_eq!(
            prefer(b"near"),
            Err(Error::Invalid("a NUMA node is a decimal number"))
        );
        prefer(b"9").unwrap();
        assert_eq!(
            fs.get_xattr(&file, b"system.numa_node", ROOT).unwrap(),
            b"9"
        );
        assert_eq!(nodes_written(&file), [1], "{mode}");
    }
}

#[test]
fn offsets_map_to_devices_and_back() {
    let media = SimMedia::new(2 * SIZE);
    format(&media, &[0, 1], Mode::NONE);
    let set = DeviceSet::open(devices(&media, &[1, 0])).unwrap();
    let parts: Vec<_> = set.locate(27 * MIB..29 * MIB).collect();
    assert_eq!(parts, [(1, 29 * MIB..30 * MIB), (0, 2 * MIB..3 * MIB)]);
    assert_eq!(set.offset_of(0, 2 * MIB), Some(28 * MIB));
    assert_eq!(set.offset_of(0, 0), None);
}
