//! Media profiles, counters and the trace, held to the simulator's record of every access.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nova::limits::MAX_TRACED_OPERATIONS;
use nova::sim::{Event, Mode, SimMapper, SimMedia, SimPlatform};
use nova::{
    Credentials, FileSystem, MediaProfile, MountOptions, NewFile, Node, Platform, Timestamp,
};

const ROOT: &Credentials = &Credentials::ROOT;

/// A clock that only pauses move.
#[derive(Default)]
struct Clock(AtomicU64);

impl Platform for Clock {
    fn now(&self) -> Timestamp {
        let time = Duration::from_nanos(self.0.load(Relaxed));
        Timestamp {
            seconds: time.as_secs() as i64,
            nanoseconds: time.subsec_nanos(),
        }
    }

    fn random(&self) -> u64 {
        7
    }

    fn pause(&self, time: Duration) {
        self.0.fetch_add(time.as_nanos() as u64, Relaxed);
    }
}

fn mount(list: &str, platform: Arc<dyn Platform>) -> (FileSystem, Arc<SimMedia>, Arc<SimMapper>) {
    let mode = match list.contains("relaxed") {
        true => Mode::NONE,
        false => Mode::FULL,
    };
    let media = SimMedia::new(mode.size);
    let mapper = SimMapper::new(media.clone());
    let mut options: MountOptions = list.parse().unwrap();
    options.mapper = Some(mapper.clone());
    nova::format(media.clone(), platform.clone(), &mode.format_options()).unwrap();
    let fs = FileSystem::mount(media.clone(), platform, &options).unwrap();
    (fs, media, mapper)
}

/// Stores two pages and five bytes of data.
fn work(fs: &FileSystem) -> Node {
    let file = fs.create(fs.root(), b"f", NewFile::File, 0o644, ROOT);
    let file = file.unwrap();
    fs.write(&file, 0, &[1; 8192], ROOT).unwrap();
    fs.write(&file, 62, b"hello", ROOT).unwrap();
    assert_eq!(fs.read(&file, 0, &mut [0; 4096]), Ok(4096));
    file
}

fn total(events: &[Event], amount: impl Fn(&Event) -> u64) -> u64 {
    events.iter().map(amount).sum()
}

fn flushed_lines(event: &Event) -> u64 {
    match event {
        Event::Flush(bytes, _) => bytes.end.div_ceil(64) - bytes.start / 64,
        _ => 0,
    }
}

#[test]
fn instruments_change_no_access() {
    let [plain, instrumented] = ["", "pcm,trace,write-protect"].map(|list| {
        let (fs, media, _) = mount(list, SimPlatform::at(Timestamp::default()));
        (media.record(|| work(&fs)).1.events, media.fingerprint())
    });
    assert_eq!(plain, instrumented);
}

#[test]
fn a_profile_charges_each_access_once_even_after_a_rollback() {
    let clock = Arc::<Clock>::default();
    let list = "read-latency=1000, flush-latency=30ns, write-bandwidth=1000000000";
    let (mut fs, media, _) = mount(list, clock.clone());
    fs.create_snapshot(b"s", ROOT).unwrap();
    for _ in 0..2 {
        clock.0.store(0, Relaxed);
        let events = media.record(|| drop(work(&fs))).1.events;
        let expected = total(&events, |event| match event {
            Event::Load(_) => 1000,
            Event::Fence(_) => 30,
            Event::Stream(bytes) => bytes.end - bytes.start,
            other => 64 * flushed_lines(other),
        });
        assert!(expected > 8192);
        assert_eq!(clock.0.load(Relaxed), expected);
        fs.rollback(b"s", false, ROOT).unwrap();
    }
}

#[test]
fn overwrites_in_place_count_as_data() {
    let clock = Arc::<Clock>::default();
    let (fs, ..) = mount("counters,relaxed", clock.clone());
    let file = work(&fs);
    // With a new time, and then without.
    clock.pause(Duration::from_secs(1));
    for _ in 0..2 {
        let old = fs.activity().unwrap();
        fs.write(&file, 0, &[2; 4096], ROOT).unwrap();
        assert_eq!(fs.activity().unwrap().data_bytes - old.data_bytes, 4096);
    }
}

#[test]
fn counters_agree_with_the_media() {
    let (fs, media, mapper) = mount("counters", Arc::<Clock>::default());
    let old = fs.activity().unwrap();
    let (file, recording) = media.record(|| fs.measure("work", || work(&fs)));
    let (new, events) = (fs.activity().unwrap(), &recording.events);
    let stored = total(events, |event| match event {
        Event::Store(bytes) | Event::Stream(bytes) => bytes.end - bytes.start,
        _ => 0,
    });
    let loaded = total(events, |event| match event {
        Event::Load(bytes) => bytes.end - bytes.start,
        _ => 0,
    });
    let fences = total(events, |event| matches!(event, Event::Fence(_)).into());
    let kinds = [
        new.data_bytes - old.data_bytes,
        new.redundancy_bytes - old.redundancy_bytes,
        new.journal_bytes - old.journal_bytes,
        new.metadata_bytes - old.metadata_bytes,
    ];
    // Each of three changes to a page stores its parity and two copies of its checksums.
    assert_eq!(kinds[..2], [8192 + 5, 3 * (512 + 2 * 32)]);
    assert!(kinds[2] > 512 && kinds[3] > 0, "{kinds:?}");
    assert_eq!(kinds.iter().sum::<u64>(), stored);
    assert_eq!(new.loaded_bytes - old.loaded_bytes, loaded);
    assert_eq!(new.fences - old.fences, fences);
    assert_eq!((new.flushed_lines, total(events, flushed_lines)), (2, 2));
    assert_eq!((new.operations, new.faults), (vec![("work", 1)], 0));

    mapper.client(1).store(&fs, &file, 0, b"mapped").unwrap();
    assert_eq!(fs.activity().unwrap().faults, 1);
    assert_eq!(fs.trace(), None);
}

#[test]
fn a_plain_mount_counts_nothing() {
    let (fs, ..) = mount("", Arc::<Clock>::default());
    assert_eq!(fs.measure("work", || 3), 3);
    assert_eq!((fs.activity(), fs.trace()), (None, None));
}

#[test]
fn the_trace_keeps_the_newest_operations_and_their_names_as_text() {
    let clock = Arc::<Clock>::default();
    let (fs, ..) = mount("trace", clock.clone());
    fs.measure("oldest", || clock.pause(Duration::from_nanos(2050)));
    (1..MAX_TRACED_OPERATIONS).for_each(|_| fs.measure("filler", || ()));
    assert!(fs.trace().unwrap().contains("oldest"));
    fs.measure("a\"\\\n", || clock.pause(Duration::from_nanos(7)));
    let trace = fs.trace().unwrap();
    assert!(!trace.contains("oldest"));
    assert_eq!(trace.matches(r#""ph":"X""#).count(), MAX_TRACED_OPERATIONS);
    let last = r#"{"name":"a\u0022\u005c\u000a","ph":"X","pid":1,"tid":1,"ts":2.050,"dur":0.007}"#;
    assert!(trace.ends_with(&format!("{last}\n]}}\n")));
}

#[test]
fn profiles_are_read_as_people_type_them() {
    let profile = |list: &str| list.parse::<MountOptions>().map(|options| options.profile);
    assert_eq!(profile(" STT-RAM "), Ok(MediaProfile::STT_RAM));
    assert_eq!(
        profile("stt-ram, read-latency = 200 ns, write-bandwidth=2GiB/s"),
        Ok(MediaProfile::PCM)
    );
    for list in [
        "read-latency",
        "read-latency=",
        "read-latency=-1",
        "read-latency=3us",
        "flush-latency=1000001",
        "write-bandwidth=0",
        "write-bandwidth=2000",
        "read-latency=5,pcm",
        "pcm,stt-ram",
        "pcm=1",
    ] {
        assert!(profile(list).is_err(), "{list}");
    }
}
