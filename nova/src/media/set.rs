//! Several NVDIMMs, laid end to end as one [`Media`]. Labels give their order.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use super::{Media, Poisoned};
use crate::checksum::PageDigest;
use crate::format::label::{LABEL_SIZE, Label};
use crate::limits::{MAX_DEVICES, MAX_IMAGE_SIZE, MIN_IMAGE_SIZE};
use crate::{Error, Platform, Result};

/// One NVDIMM.
#[derive(Clone)]
#[non_exhaustive]
pub struct Device {
    /// Its contents.
    pub media: Arc<dyn Media>,
    /// The NUMA node that it is attached to.
    pub node: u32,
}

impl Device {
    /// A device on node 0.
    pub fn new(media: Arc<dyn Media>) -> Self {
        Self { media, node: 0 }
    }
}

/// The devices of one file system. Format or mount its [`media`](Self::media).
/// A set of one is that device as it is, with no label.
#[derive(Clone)]
pub struct DeviceSet {
    members: Arc<[Member]>,
    repaired_labels: u64,
}

struct Member {
    device: Device,
    /// Its place in the list that the caller gave.
    position: usize,
    /// The bytes of the device that belong to the set, and where they start in it.
    contents: Range<u64>,
    start: u64,
}

impl Member {
    fn span(&self) -> Range<u64> {
        self.start..self.start + (self.contents.end - self.contents.start)
    }
}

impl DeviceSet {
    /// Labels the devices as a set, in this order, whatever they hold now. Then format it.
    pub fn create(devices: Vec<Device>, platform: &dyn Platform) -> Result<Self> {
        if check_count(&devices)? == 1 {
            return Ok(Self::lone(devices));
        }
        let set = zerocopy::transmute!([platform.random(), platform.random()]);
        let label = |(index, device): (u32, &Device)| match device.media.size() {
            size @ MIN_IMAGE_SIZE..=MAX_IMAGE_SIZE => Ok(Label {
                set,
                index,
                count: devices.len() as u32,
                size,
            }),
            size => Err(Error::ImageSize(size)),
        };
        let labels: Vec<Label> = (0..).zip(&devices).map(label).collect::<Result<_>>()?;
        let this = Self::labelled(devices, &labels);
        if this.size() > MAX_IMAGE_SIZE {
            return Err(Error::ImageSize(this.size()));
        }
        // The labels must never lead to a superblock that an earlier set left behind.
        let devices = this.members.iter().map(|member| &*member.device.media);
        for media in devices.chain([&this as &dyn Media]) {
            for place in Label::places(media.size()) {
                persist(media, place, &[0; 8])?;
            }
        }
        Ok(Self {
            repaired_labels: 0,
            ..this.mend_labels(&labels)?
        })
    }

    /// Puts the devices in order, or says which is missing or foreign. It stores only to repair
    /// a copy of a label.
    pub fn open(devices: Vec<Device>) -> Result<Self> {
        let given = check_count(&devices)?;
        let found: Vec<_> = devices
            .iter()
            .map(|device| read_label(&*device.media))
            .collect();
        let Some(first) = found.iter().flatten().next() else {
            return match given {
                1 => Ok(Self::lone(devices)),
                _ => Err(Error::Invalid("these devices were not formatted together")),
            };
        };
        let mut labels: Vec<Label> = Vec::new();
        for (position, (label, device)) in (1..).zip(found.iter().zip(&devices)) {
            let belongs = |label: &Label| {
                (label.set, label.count) == (first.set, first.count)
                    && labels.iter().all(|earlier| earlier.index != label.index)
            };
            let label = label
                .filter(belongs)
                .ok_or(Error::ForeignDevice(position))?;
            let (expected, actual) = (label.size, device.media.size());
            if actual < expected {
                return Err(Error::Truncated { expected, actual });
            }
            labels.push(label);
        }
        match first_missing(&labels) {
            Some(error) => Err(error),
            None => Self::labelled(devices, &labels).mend_labels(&labels),
        }
    }

    /// How many copies of labels [`open`](Self::open) found damaged, and rewrote.
    pub fn repaired_labels(&self) -> u64 {
        self.repaired_labels
    }

    /// All the devices as one.
    pub fn media(&self) -> Arc<dyn Media> {
        match &*self.members {
            [only] => only.device.media.clone(),
            _ => Arc::new(self.clone()),
        }
    }

    /// Where these bytes of the set lie: each part's device, by its place in the list that was
    /// given, and its bytes there. Parts meet only at multiples of 2 MiB.
    pub fn locate(&self, bytes: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
        self.parts(bytes)
            .map(|(member, part, _)| (member.position, part))
    }

    /// The reverse of [`locate`](Self::locate). `None` is a byte that holds nothing of the set's.
    pub fn offset_of(&self, device: usize, offset: u64) -> Option<u64> {
        let member = self
            .members
            .iter()
            .find(|member| member.position == device)?;
        let is_inside = member.contents.contains(&offset);
        is_inside.then(|| member.start + (offset - member.contents.start))
    }

    fn lone(devices: Vec<Device>) -> Self {
        let member = |device: Device| Member {
            contents: 0..device.media.size(),
            device,
            position: 0,
            start: 0,
        };
        Self {
            members: devices.into_iter().map(member).collect(),
            repaired_labels: 0,
        }
    }

    fn labelled(devices: Vec<Device>, labels: &[Label]) -> Self {
        let mut devices: Vec<_> = devices.into_iter().enumerate().collect();
        devices.sort_by_key(|&(position, _)| labels[position].index);
        let mut start = 0;
        let member = |(position, device): (usize, Device)| {
            let contents = labels[position].contents();
            let member = Member {
                device,
                position,
                contents,
                start,
            };
            start = member.span().end;
            member
        };
        Self {
            members: devices.into_iter().map(member).collect(),
            repaired_labels: 0,
        }
    }

    fn mend_labels(mut self, labels: &[Label]) -> Result<Self> {
        for member in self.members.iter() {
            let (media, label) = (&*member.device.media, labels[member.position]);
            for place in Label::places(label.size) {
                if read_copy(media, place) != Some(label) {
                    media.clear_poison(place, LABEL_SIZE as u64);
                    persist(media, place, &label.encode())?;
                    self.repaired_labels += 1;
                }
            }
        }
        Ok(self)
    }

    /// Each member that `bytes` touch, with the part on its device and the same part of a buffer.
    fn parts(
        &self,
        bytes: Range<u64>,
    ) -> impl Iterator<Item = (&Member, Range<u64>, Range<usize>)> {
        self.members.iter().filter_map(move |member| {
            let span = member.span();
            let (start, end) = (span.start.max(bytes.start), span.end.min(bytes.end));
            let on_device = |offset: u64| member.contents.start + (offset - span.start);
            let in_buffer = |offset: u64| (offset - bytes.start) as usize;
            (start < end).then(|| {
                (
                    member,
                    on_device(start)..on_device(end),
                    in_buffer(start)..in_buffer(end),
                )
            })
        })
    }

    fn devices(&self) -> impl Iterator<Item = &dyn Media> {
        self.members.iter().map(|member| &*member.device.media)
    }
}

fn check_count(devices: &[Device]) -> Result<usize> {
    Some(devices.len())
        .filter(|count| (1..=MAX_DEVICES as usize).contains(count))
        .ok_or(Error::Invalid("a file system has between 1 and 64 devices"))
}

fn first_missing(labels: &[Label]) -> Option<Error> {
    let count = labels.first()?.count;
    let index = (0..count).find(|&index| labels.iter().all(|label| label.index != index))?;
    Some(Error::MissingDevice {
        number: index + 1,
        count,
    })
}

/// Why `media` cannot be mounted alone, if it has a label.
pub(crate) fn refusal_of_member(media: &dyn Media) -> Option<Error> {
    first_missing(read_label(media).as_slice())
}

fn read_label(media: &dyn Media) -> Option<Label> {
    let places = Label::places(media.size());
    places.into_iter().find_map(|place| read_copy(media, place))
}

fn read_copy(media: &dyn Media, place: u64) -> Option<Label> {
    let mut bytes = [0; LABEL_SIZE];
    let fits = place + LABEL_SIZE as u64 <= media.size();
    fits.then(|| media.load(place, &mut bytes))?.ok()?;
    Label::decode(bytes)
}

fn persist(media: &dyn Media, offset: u64, bytes: &[u8]) -> Result<()> {
    media.provision(offset, bytes.len() as u64)?;
    let was_writable = media.set_writable(true);
    media.stream(offset, bytes);
    media.fence();
    media.set_writable(was_writable);
    Ok(())
}

fn range(offset: u64, length: usize) -> Range<u64> {
    offset..offset + length as u64
}

impl Media for DeviceSet {
    fn size(&self) -> u64 {
        self.members.last().map_or(0, |last| last.span().end)
    }

    fn load(&self, offset: u64, into: &mut [u8]) -> Result<(), Poisoned> {
        self.parts(range(offset, into.len()))
            .try_for_each(|(member, part, of)| member.device.media.load(part.start, &mut into[of]))
    }

    fn store(&self, offset: u64, bytes: &[u8]) {
        for (member, part, of) in self.parts(range(offset, bytes.len())) {
            member.device.media.store(part.start, &bytes[of]);
        }
    }

    fn stream(&self, offset: u64, bytes: &[u8]) {
        for (member, part, of) in self.parts(range(offset, bytes.len())) {
            member.device.media.stream(part.start, &bytes[of]);
        }
    }

    #[track_caller]
    fn flush(&self, offset: u64, length: u64) {
        for (member, part, of) in self.parts(offset..offset + length) {
            member.device.media.flush(part.start, of.len() as u64);
        }
    }

    #[track_caller]
    fn fence(&self) {
        for media in self.devices() {
            media.fence();
        }
    }

    fn stream_digested(&self, offset: u64, page: &[u8; 4096]) -> PageDigest {
        match self.parts(range(offset, page.len())).next() {
            Some((member, part, of)) if of.len() == page.len() => {
                member.device.media.stream_digested(part.start, page)
            }
            _ => super::copy_and_digest(self, offset, page),
        }
    }

    fn poisoned(&self) -> Vec<Range<u64>> {
        let in_set = |member: &Member| {
            let Range { start, end } = member.contents;
            let shift = |offset: u64| member.start + (offset.clamp(start, end) - start);
            let ranges = member.device.media.poisoned().into_iter();
            ranges
                .map(|bad| shift(bad.start)..shift(bad.end))
                .collect::<Vec<_>>()
        };
        let ranges = self.members.iter().flat_map(in_set);
        ranges.filter(|range| !range.is_empty()).collect()
    }

    fn clear_poison(&self, offset: u64, length: u64) {
        for (member, part, of) in self.parts(offset..offset + length) {
            member
                .device
                .media
                .clear_poison(part.start, of.len() as u64);
        }
    }

    fn can_write_protect(&self) -> bool {
        self.devices().all(Media::can_write_protect)
    }

    fn set_writable(&self, writable: bool) -> bool {
        // Devices may share a protection key, and then only the first knows what it was.
        let answers = self.devices().map(|media| media.set_writable(writable));
        answers.reduce(|first, _| first).unwrap_or(true)
    }

    fn provision(&self, offset: u64, length: u64) -> Result<()> {
        self.devices().try_for_each(|media| media.provision(0, 0))?;
        self.parts(offset..offset + length)
            .try_for_each(|(member, part, of)| {
                member.device.media.provision(part.start, of.len() as u64)
            })
    }

    fn sync(&self) -> Result<()> {
        self.devices().try_for_each(Media::sync)
    }

    fn nodes(&self) -> Vec<(u64, u32)> {
        let start_and_node = |member: &Member| (member.start, member.device.node);
        self.members.iter().map(start_and_node).collect()
    }
}
