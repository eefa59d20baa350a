//! Usage: `redoxfs-peer FILES ROUNDS`. Times RedoxFS as a library, on memory, with a transaction
//! for each call as its own server has, and prints `OPERATION NANOSECONDS` lines.

mod contest;

use anyhow::{Result, bail};
use redoxfs::{DiskMemory, FileSystem, Node, TreePtr};

struct Redox(FileSystem<DiskMemory>);

impl contest::Contender for Redox {
    type File = TreePtr<Node>;

    fn create(&mut self, name: &str) -> Result<()> {
        self.0
            .tx(|tx| tx.create_node(TreePtr::root(), name, Node::MODE_FILE | 0o644, 1, 0))?;
        Ok(())
    }

    fn open(&mut self, name: &str) -> Result<Self::File> {
        Ok(self.0.tx(|tx| tx.find_node(TreePtr::root(), name))?.ptr())
    }

    fn write(&mut self, file: &Self::File, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.tx(|tx| tx.write_node(*file, offset, bytes, 1, 0))?;
        Ok(())
    }

    fn read(&mut self, file: &Self::File, offset: u64, into: &mut [u8]) -> Result<usize> {
        Ok(self.0.tx(|tx| tx.read_node(*file, offset, into, 1, 0))?)
    }

    fn size(&mut self, name: &str) -> Result<u64> {
        Ok(self
            .0
            .tx(|tx| tx.find_node(TreePtr::root(), name))?
            .data()
            .size())
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        Ok(self
            .0
            .tx(|tx| tx.rename_node(TreePtr::root(), from, TreePtr::root(), to))?)
    }

    fn unlink(&mut self, name: &str) -> Result<()> {
        self.0
            .tx(|tx| tx.remove_node(TreePtr::root(), name, Node::MODE_FILE))?;
        Ok(())
    }
}

fn main() -> Result<()> {
    let numbers = std::env::args().skip(1).map(|number| number.parse());
    let [files, rounds] = numbers.collect::<Result<Vec<usize>, _>>()?[..] else {
        bail!("usage: redoxfs-peer FILES ROUNDS");
    };
    let mut fs = Redox(FileSystem::create(DiskMemory::new(1 << 30), None, 1, 0)?);
    // The first round touches the memory.
    contest::round(&mut fs, files)?;
    for _ in 0..rounds {
        for (operation, time) in contest::round(&mut fs, files)? {
            println!("{operation} {time}");
        }
    }
    Ok(())
}
