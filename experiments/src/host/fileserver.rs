//! A model of Filebench's fileserver, with the parameters of the thesis's table 3.2: files of
//! 128 KiB on average, I/O in 16 KiB, two writes to a read. Each step checks what it reads.

use anyhow::{Result, ensure};
use nova::{FileSystem, Follow, NewFile, Node};

use super::ROOT;

const IO_SIZE: usize = 16 << 10;
const FILES_PER_DIRECTORY: usize = 20;

pub struct FileServer<'a> {
    fs: &'a FileSystem,
    random: fastrand::Rng,
    mean_size: usize,
    /// Each file's size. Its bytes all equal the low byte of its index.
    sizes: Vec<usize>,
    buffer: Vec<u8>,
}

impl<'a> FileServer<'a> {
    pub const MEAN_SIZE: usize = 128 << 10;

    /// Makes the files. Two servers with the same arguments do the same things.
    pub fn new(fs: &'a FileSystem, files: usize, mean_size: usize) -> Result<Self> {
        let (random, buffer) = (fastrand::Rng::with_seed(1), vec![0; IO_SIZE]);
        let mut server = Self {
            fs,
            random,
            mean_size,
            sizes: vec![0; files],
            buffer,
        };
        for directory in 0..files.div_ceil(FILES_PER_DIRECTORY) {
            let name = directory.to_string();
            fs.create(fs.root(), name.as_bytes(), NewFile::Directory, 0o755, ROOT)?;
        }
        (0..files).try_for_each(|index| server.create(index))?;
        Ok(server)
    }

    /// Replaces one file, appends to another, reads a third and examines a fourth.
    pub fn step(&mut self) -> Result<()> {
        let [replaced, appended, read, examined] =
            [(); 4].map(|()| self.random.usize(..self.sizes.len()));
        self.fs.unlink(self.fs.root(), &path(replaced), ROOT)?;
        self.create(replaced)?;

        let length = self.random.usize(1..=IO_SIZE.min(self.mean_size / 8));
        self.append(appended, &self.open(appended)?, length)?;

        self.read(read)?;
        let size = self.fs.stat(&self.open(examined)?)?.size;
        ensure!(
            size == self.sizes[examined] as u64,
            "a file has the wrong size"
        );
        Ok(())
    }

    pub fn sizes(&self) -> &[usize] {
        &self.sizes
    }

    /// Fails unless the snapshot's files end as they did when they had these sizes.
    pub fn check_snapshot(&self, name: &str, sizes: &[usize]) -> Result<()> {
        for (index, &size) in sizes.iter().enumerate() {
            let path = [format!(".snapshots/{name}/").into_bytes(), path(index)].concat();
            let file = self.fs.lookup(self.fs.root(), &path, Follow::Yes, ROOT)?;
            let mut end = [0; 2];
            let count = self.fs.read(&file, size as u64 - 1, &mut end)?;
            ensure!(end[..count] == [index as u8], "a snapshot has changed");
        }
        Ok(())
    }

    fn open(&self, index: usize) -> Result<Node> {
        Ok(self
            .fs
            .lookup(self.fs.root(), &path(index), Follow::Yes, ROOT)?)
    }

    fn create(&mut self, index: usize) -> Result<()> {
        let file = self
            .fs
            .create(self.fs.root(), &path(index), NewFile::File, 0o644, ROOT)?;
        self.sizes[index] = 0;
        let size = self.random.usize(1..2 * self.mean_size);
        self.append(index, &file, size)
    }

    fn append(&mut self, index: usize, file: &Node, length: usize) -> Result<()> {
        self.buffer.fill(index as u8);
        for start in (0..length).step_by(IO_SIZE) {
            self.fs
                .append(file, &self.buffer[..IO_SIZE.min(length - start)], ROOT)?;
        }
        self.sizes[index] += length;
        Ok(())
    }

    fn read(&mut self, index: usize) -> Result<()> {
        let file = self.open(index)?;
        for start in (0..self.sizes[index]).step_by(IO_SIZE) {
            let count = self.fs.read(&file, start as u64, &mut self.buffer)?;
            let whole = count == IO_SIZE.min(self.sizes[index] - start);
            ensure!(
                whole && self.buffer[count - 1] == index as u8,
                "a read gave the wrong bytes"
            );
        }
        Ok(())
    }
}

fn path(index: usize) -> Vec<u8> {
    format!("{}/{index}", index / FILES_PER_DIRECTORY).into_bytes()
}
