//! A reader written from `docs/format.md` alone, which keeps that page true. It reads primaries
//! only, and panics at the first thing that is not as the page says.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use crc::{CRC_32_ISCSI, Crc};
use nova::{Credentials, FileSystem, HostPlatform, Image};

use crate::support::{Scratch, noise};

pub const CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

struct Reader {
    image: Vec<u8>,
    lanes: usize,
    protection: usize,
    /// For each lane, the offset of each page of its inode table.
    tables: Vec<BTreeMap<usize, usize>>,
}

/// An entry's kind, and the offsets of its header and of its body's end.
type Entry = (usize, usize, usize);

#[derive(Default)]
struct File<'a> {
    mode: usize,
    modified: (usize, usize),
    size: usize,
    blocks: BTreeMap<usize, usize>,
    names: BTreeMap<&'a [u8], usize>,
    values: BTreeMap<&'a [u8], Vec<u8>>,
}

impl Reader {
    fn open(image: Vec<u8>) -> Self {
        let mut reader = Self {
            image,
            lanes: 0,
            protection: 0,
            tables: Vec::new(),
        };
        assert_eq!(&reader.image[..8], b"NOVA-rs\0");
        assert_eq!(
            reader.int(8, 4),
            CRC.checksum(&reader.image[12..128]) as usize
        );
        assert_eq!(
            reader.image[..128],
            reader.image[(reader.int(40, 8) - 1) * 4096..][..128]
        );
        (reader.lanes, reader.protection) = (reader.int(56, 4), reader.int(60, 4));
        reader.tables.resize(reader.lanes, BTreeMap::new());
        for journal in (0..reader.lanes).map(|lane| (2 + 4 * lane) * 4096) {
            assert!(
                reader.int(journal + 72, 8) <= reader.word(journal),
                "a pending transaction"
            );
        }
        let flags = reader.int(16, 4) as u32;
        let remainder = CRC.checksum(&flags.to_le_bytes()) ^ CRC.checksum(&[0; 4]);
        assert_eq!(reader.int(20, 4), remainder as usize);
        let is_sparse = (reader.int(12, 4), flags) == (2, 1);
        assert!(is_sparse || (reader.int(12, 4), flags) == (1, 0));
        for (kind, at, _) in reader.log(4096) {
            assert!(kind == 8 || is_sparse && matches!(kind, 14 | 15));
            let (block, fields) = (
                reader.int(at + 24, 8),
                at + if kind == 15 { 24 } else { 40 },
            );
            let [pages, lane, page] = [0, 4, 8].map(|at| reader.int(fields + at, 4));
            let table = &mut reader.tables[lane];
            let end = table.last_key_value().map_or(0, |(last, _)| last + 1);
            let first = if kind == 8 { end } else { page };
            for (page, block) in (first..first + pages).zip(block..) {
                match kind {
                    15 => assert!(table.remove(&page).is_some()),
                    _ => assert!(table.insert(page, block * 4096).is_none()),
                }
            }
        }
        reader
    }

    fn int(&self, at: usize, size: usize) -> usize {
        self.image[at..at + size]
            .iter()
            .rfold(0, |sum, &byte| sum << 8 | usize::from(byte))
    }

    fn word(&self, at: usize) -> usize {
        let value = self.int(at, 5);
        let check = (value ^ !at.rotate_left(21)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        assert_eq!(self.int(at, 8), check & 0xffff_ff00_0000_0000 | value);
        value
    }

    fn check_placed_crc(&self, at: usize, size: usize) {
        let crc = CRC.checksum(&[&at.to_le_bytes(), &self.image[at + 4..at + size]].concat());
        assert_eq!(
            self.int(at, 4),
            if self.protection == 0 {
                0
            } else {
                crc as usize
            }
        );
    }

    fn log(&self, inode: usize) -> Vec<Entry> {
        let (tail, mut entries) = (self.word(inode + 8) * 64, Vec::new());
        let mut at = if tail == 0 {
            0
        } else {
            self.word(inode + 16) * 4096
        };
        while at != tail {
            if at % 4096 == 4032 || self.int(at + 4, 1) == 13 {
                at = self.word(at - at % 4096 + 4032) * 4096;
            }
            let length = self.int(at + 6, 2);
            self.check_placed_crc(at, length.next_multiple_of(64));
            entries.push((self.int(at + 4, 1), at, at + length));
            at += length.next_multiple_of(64);
        }
        entries
    }

    fn snapshot(&self, name: &[u8]) -> usize {
        let is_it = |&(kind, at, end): &Entry| kind == 10 && self.image[at + 28..end] == *name;
        self.int(
            self.log(4096 + 128).into_iter().rfind(is_it).unwrap().1 + 24,
            4,
        )
    }

    fn file(&self, ino: usize, epoch: usize) -> File<'_> {
        let index = (ino - 1) / self.lanes;
        let inode = self.tables[(ino - 1) % self.lanes][&(index / 32)] + index % 32 * 128;
        assert_eq!(self.word(inode), 1);
        self.check_placed_crc(inode + 32, 96);
        let time = |at| (self.int(at + 4, 8), self.int(at, 4));
        let mut file = File {
            mode: self.int(inode + 36, 4),
            modified: time(inode + 76),
            ..File::default()
        };
        for (kind, at, end) in self.log(inode) {
            if self.int(at + 8, 4) > epoch {
                break;
            }
            if self.int(at + 5, 1) & 2 != 0 {
                file.modified = time(at + 12);
            }
            self.apply(&mut file, kind, at + 24, end);
        }
        file
    }

    fn apply<'a>(&'a self, file: &mut File<'a>, kind: usize, body: usize, end: usize) {
        match kind {
            2 => {
                let [page, count, block, size] = [0, 8, 16, 24].map(|at| self.int(body + at, 8));
                file.size = size;
                file.blocks
                    .retain(|old, _| !(page..page + count).contains(old));
                if matches!(self.int(body + 32, 1), 1 | 3) {
                    file.blocks.extend((page..page + count).zip(block..));
                }
            }
            3 => {
                file.names
                    .insert(&self.image[body + 17..end], self.int(body, 8));
            }
            4 => file.mode = file.mode & !0o7777 | self.int(body, 4),
            6 => {
                let (name, bytes) = self.image[body + 5..end].split_at(self.int(body + 4, 1));
                let value = file.values.entry(name).or_default();
                value.truncate(self.int(body, 4));
                value.extend(bytes);
            }
            _ => assert!(matches!(kind, 1 | 5), "an entry of kind {kind}"),
        }
    }

    fn check_redundancy(&self, block: usize) {
        let front = 2 + 4 * self.lanes;
        let pages = (self.int(40, 8) - 2 * front - 3) * 4096 / 4672;
        let parity = front + pages.div_ceil(128);
        let pool = parity + pages.div_ceil(8);
        let mut sum = self.image[parity * 4096 + (block - pool) * 512..][..512].to_vec();
        for (index, strip) in self.image[block * 4096..][..4096].chunks(512).enumerate() {
            for region in [front, pool + pages] {
                let stored = self.int(region * 4096 + (block - pool) * 32 + index * 4, 4);
                assert_eq!(stored, CRC.checksum(strip) as usize);
            }
            sum.iter_mut()
                .zip(strip)
                .for_each(|(sum, byte)| *sum ^= byte);
        }
        assert_eq!(sum, [0; 512]);
    }

    fn contents(&self, file: &File) -> Vec<u8> {
        let mut bytes = vec![0; file.size.next_multiple_of(4096)];
        for (page, &block) in &file.blocks {
            bytes[page * 4096..][..4096].copy_from_slice(&self.image[block * 4096..][..4096]);
            if self.protection == 2 {
                self.check_redundancy(block);
            }
        }
        bytes[..file.size].to_vec()
    }

    /// Returns the number of files compared.
    fn compare(&self, ino: usize, epoch: usize, path: &Path) -> usize {
        let (mut file, host) = (self.file(ino, epoch), path.symlink_metadata().unwrap());
        let modified = (host.mtime() as usize, host.mtime_nsec() as usize);
        assert_eq!(
            (file.mode, file.modified),
            (host.mode() as usize, modified),
            "{path:?}"
        );
        file.names.retain(|_, ino| *ino != 0);
        if host.is_dir() {
            assert_eq!(file.names.len(), path.read_dir().unwrap().count());
        } else if host.is_symlink() {
            assert_eq!(
                file.values[&b""[..]],
                path.read_link().unwrap().as_os_str().as_encoded_bytes()
            );
        } else {
            assert!(
                self.contents(&file) == std::fs::read(path).unwrap(),
                "{path:?}"
            );
        }
        let child = |(name, &ino): (&&[u8], _)| {
            self.compare(ino, epoch, &path.join(str::from_utf8(name).unwrap()))
        };
        1 + file.names.iter().map(child).sum::<usize>()
    }
}

/// Lays the contents of a set's files end to end, in the order of their labels.
fn join(mut devices: Vec<Vec<u8>>) -> Vec<u8> {
    const MARGIN: usize = 2 << 20;
    let int = |bytes: &[u8], at: usize| u32::from_le_bytes(*bytes[at..].first_chunk().unwrap());
    devices.sort_by_key(|device| int(device, 12));
    let contents = devices.iter().enumerate().map(|(index, device)| {
        let (label, size) = (&device[..64], int(device, 32) as usize);
        assert_eq!(&label[..8], b"NOVA-set");
        assert_eq!(int(label, 8), CRC.checksum(&label[12..]));
        assert_eq!(label[16..32], devices[0][16..32]);
        assert_eq!(
            [12, 40].map(|at| int(label, at) as usize),
            [index, devices.len()]
        );
        assert_eq!(*label, device[size - 4096..][..64]);
        &device[MARGIN..size - size % MARGIN - MARGIN]
    });
    contents.collect::<Vec<_>>().concat()
}

#[test]
fn the_specification_is_enough_to_read_a_set_of_devices() {
    let scratch = Scratch::with_image("--size 32M --device second");
    scratch.shell("mkdir tree");
    scratch.write("tree/large", noise(1, 28 << 20));
    scratch.ok("put img --device second tree/. /");
    let reader = Reader::open(join(vec![scratch.read("second"), scratch.read("img")]));
    assert_eq!(reader.compare(1, usize::MAX, &scratch.path("tree")), 2);
}

#[test]
fn the_specification_is_enough_to_read_an_image() {
    for protection in ["none", "metadata", "full"] {
        let scratch = Scratch::with_image(&format!("--size 32M --lanes 3 --protect {protection}"));
        scratch.shell(
            "mkdir -p old/many; cd old; ln -s $(seq -s / 600) link; chmod 750 many
             echo start > sparse; truncate -s 1M sparse; echo end >> sparse
             cd many; touch $(seq -f %060g 100)",
        );
        scratch.write("old/data", noise(1, 20_000));
        scratch.ok("put img old/. /");
        scratch.ok("snapshot create img before");
        scratch.shell("cp -a old new; seq 3000 > new/data; mkdir new/more");
        scratch.ok("put img new/. /");

        let reader = Reader::open(scratch.read("img"));
        assert_eq!(
            reader.compare(1, reader.snapshot(b"before"), &scratch.path("old")),
            105
        );
        assert_eq!(reader.compare(1, usize::MAX, &scratch.path("new")), 106);
    }
}

#[test]
fn the_specification_is_enough_to_read_tables_with_gaps() {
    let scratch = Scratch::with_image("--size 32M --lanes 16");
    scratch.shell("mkdir -p old/many new/more; cd old/many; touch $(seq 400)");
    scratch.shell("echo survivor > new/last; cd new/more; touch $(seq 200)");
    scratch.ok("put img old/. /");
    scratch.ok("put img new/last /");
    let (image, platform) = (
        Image::open(scratch.path("img")).unwrap(),
        Arc::new(HostPlatform),
    );
    let fs = FileSystem::mount(Arc::new(image), platform, &Default::default()).unwrap();
    for number in 1..=400 {
        let path = format!("many/{number}");
        fs.unlink(fs.root(), path.as_bytes(), &Credentials::ROOT)
            .unwrap();
    }
    fs.remove_dir(fs.root(), b"many", &Credentials::ROOT)
        .unwrap();
    fs.unmount().unwrap();
    scratch.ok("put img new/. /");

    let reader = Reader::open(scratch.read("img"));
    let has = |wanted| reader.log(4096).iter().any(|&(kind, ..)| kind == wanted);
    assert!(has(14) && has(15));
    assert_eq!(reader.compare(1, usize::MAX, &scratch.path("new")), 203);
}
