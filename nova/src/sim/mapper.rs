//! Page tables for simulated clients. Mount with a [`SimMapper`], then load and store through a
//! [`Client`], which faults as a process would.

use alloc::{collections::BTreeMap, sync::Arc, vec::Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::media::SimMedia;
use super::pages::{PAGE, split};
use crate::limits::PAGE_SIZE;
use crate::{Error, FileSystem, Mapper, Media, Node, Result, Run};

/// A page table entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// The frame's offset on the media, or `None` for the zero page.
    pub frame: Option<u64>,
    /// Whether a store goes through without a fault.
    pub writable: bool,
}

/// By inode, page and client.
type Grants = BTreeMap<(u64, u64, u64), Grant>;

/// A [`Mapper`] whose clients reach a [`SimMedia`] only through the pages granted to them.
pub struct SimMapper {
    media: Arc<SimMedia>,
    grants: Mutex<Grants>,
    clients: AtomicU64,
}

/// One address space. Threads may share it.
pub struct Client {
    mapper: Arc<SimMapper>,
    id: u64,
    fault_around: u64,
}

impl SimMapper {
    /// A mapper with no clients yet.
    pub fn new(media: Arc<SimMedia>) -> Arc<Self> {
        Arc::new(Self {
            media,
            grants: Mutex::default(),
            clients: AtomicU64::new(0),
        })
    }

    /// A new client, whose faults ask for the aligned `fault_around` pages around the one touched.
    pub fn client(self: &Arc<Self>, fault_around: u64) -> Client {
        let id = self.clients.fetch_add(1, Relaxed);
        Client {
            mapper: self.clone(),
            id,
            fault_around: fault_around.max(1),
        }
    }

    /// Every page of a file that some client can reach, with its entry.
    pub fn grants(&self, node: &Node) -> Vec<(u64, Grant)> {
        let tables = self.tables();
        let grants = tables.range(keys(node.ino(), 0..u64::MAX));
        grants
            .map(|(&(_, page, _), &grant)| (page, grant))
            .collect()
    }

    /// How many entries all clients have, in all files.
    pub fn granted_pages(&self) -> usize {
        self.tables().len()
    }

    fn tables(&self) -> MutexGuard<'_, Grants> {
        self.grants.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn keys(ino: u64, pages: Range<u64>) -> Range<(u64, u64, u64)> {
    (ino, pages.start, 0)..(ino, pages.end.max(pages.start), 0)
}

impl Mapper for SimMapper {
    fn revoke(&self, ino: u64, pages: Range<u64>) {
        self.tables()
            .extract_if(keys(ino, pages), |_, _| true)
            .for_each(drop);
    }

    fn write_protect(&self, ino: u64, pages: Range<u64>) {
        self.tables()
            .range_mut(keys(ino, pages))
            .for_each(|(_, grant)| grant.writable = false);
    }

    fn replace(&self, ino: u64, page: u64, offset: u64) {
        for (_, grant) in self.tables().range_mut(keys(ino, page..page + 1)) {
            *grant = Grant {
                frame: Some(offset),
                writable: false,
            };
        }
    }
}

impl Client {
    /// Loads from a mapping of `node`. An error is one that would kill the process.
    pub fn load(&self, fs: &FileSystem, node: &Node, offset: u64, into: &mut [u8]) -> Result<()> {
        for (start, within, part) in split(offset, into.len(), PAGE) {
            let into = &mut into[part];
            self.touch(fs, node, start / PAGE_SIZE, false, |frame| {
                let Some(frame) = frame else {
                    into.fill(0);
                    return Ok(());
                };
                let offset = frame + within.start as u64;
                self.mapper
                    .media
                    .load(offset, into)
                    .map_err(|_| Error::DataLost { offset })
            })??;
        }
        Ok(())
    }

    /// Stores to a mapping of `node`, leaving the bytes in the cache.
    pub fn store(&self, fs: &FileSystem, node: &Node, offset: u64, bytes: &[u8]) -> Result<()> {
        for (start, within, part) in split(offset, bytes.len(), PAGE) {
            self.touch(fs, node, start / PAGE_SIZE, true, |frame| {
                let frame = frame.expect("the zero page was granted writable");
                self.mapper
                    .media
                    .store_mapped(frame + within.start as u64, &bytes[part]);
            })?;
        }
        Ok(())
    }

    /// Makes stores durable without the file system, as `clwb` and `sfence` do.
    pub fn persist(&self, fs: &FileSystem, node: &Node, offset: u64, length: usize) -> Result<()> {
        for (start, within, _) in split(offset, length, PAGE) {
            self.touch(fs, node, start / PAGE_SIZE, false, |frame| {
                if let Some(frame) = frame {
                    self.mapper
                        .media
                        .flush(frame + within.start as u64, within.len() as u64);
                }
            })?;
        }
        self.mapper.media.fence();
        Ok(())
    }

    /// This client's entry for a page, if it has one.
    pub fn grant(&self, node: &Node, page: u64) -> Option<Grant> {
        self.mapper
            .tables()
            .get(&(node.ino(), page, self.id))
            .copied()
    }

    /// Removes this client's mapping, and tells the file system if no other client has a page.
    pub fn unmap(&self, fs: &FileSystem, node: &Node) -> Result<()> {
        let file = keys(node.ino(), 0..u64::MAX);
        self.mapper
            .tables()
            .extract_if(file, |key, _| key.2 == self.id)
            .for_each(drop);
        if self.mapper.grants(node).is_empty() {
            fs.unmapped(node)
        } else {
            Ok(())
        }
    }

    /// Faults until the page allows the access, then runs it while no grant can change.
    fn touch<T>(
        &self,
        fs: &FileSystem,
        node: &Node,
        page: u64,
        write: bool,
        access: impl FnOnce(Option<u64>) -> T,
    ) -> Result<T> {
        let first = page - page % self.fault_around;
        loop {
            match self.mapper.tables().get(&(node.ino(), page, self.id)) {
                Some(grant) if grant.writable || !write => return Ok(access(grant.frame)),
                _ => {}
            }
            fs.fault(
                node,
                page,
                first..first + self.fault_around,
                write,
                |runs| {
                    let covers = |run: &Run| (run.page..run.page + run.count).contains(&page);
                    let answered = runs
                        .iter()
                        .any(|run| covers(run) && (run.writable || !write));
                    assert!(
                        answered,
                        "the fault on page {page} got no grant that ends it"
                    );
                    self.install(node.ino(), runs);
                },
            )?;
        }
    }

    fn install(&self, ino: u64, runs: &[Run]) {
        let mut tables = self.mapper.tables();
        for run in runs {
            for index in 0..run.count {
                let frame = run.offset.map(|offset| offset + index * PAGE_SIZE);
                let grant = Grant {
                    frame,
                    writable: run.writable,
                };
                tables.insert((ino, run.page + index, self.id), grant);
            }
        }
    }
}
