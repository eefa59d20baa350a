//! The model itself: what each page shows, and what may be done with it.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

/// Two and a half page tables.
pub const LANE_PAGES: usize = 1280;
/// Of a bank of memory, and of the object.
pub const BANK_PAGES: usize = 1024;

/// A page's first word and its last.
pub type Words = [u64; 2];

/// Whether the daemon lets a shared mapping that starts at this page of the object be writable.
pub fn may_write_from(page: usize) -> bool {
    page % 8 != 7
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Access {
    None,
    Load,
    Store,
}

/// A page of a bank, through the capability that was derived after `generation` revocations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Frame {
    pub bank: usize,
    pub page: usize,
    pub generation: u32,
}

impl Frame {
    pub fn plus(self, pages: usize) -> Self {
        Self {
            page: self.page + pages,
            ..self
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Anonymous,
    Memory(Frame),
    /// `mapping` tells one call's pages from another's.
    Object {
        page: usize,
        mapping: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Page {
    pub source: Source,
    pub shared: bool,
    pub rights: Access,
    pub ceiling: Access,
    /// What a private page holds once it has been stored to.
    pub copy: Option<Words>,
}

impl Page {
    /// The page that lies `pages` further on in the same mapping, untouched.
    pub fn plus(self, pages: usize) -> Self {
        let source = match self.source {
            Source::Anonymous => Source::Anonymous,
            Source::Memory(frame) => Source::Memory(frame.plus(pages)),
            Source::Object { page, mapping } => Source::Object {
                page: page + pages,
                mapping,
            },
        };
        Self {
            source,
            copy: None,
            ..self
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Grant {
    None,
    Zeros,
    Frame(Frame, Access),
}

pub struct Model {
    pub pages: Vec<Option<Page>>,
    pub grants: Vec<Grant>,
    pub generations: [u32; 2],
    banks: [Vec<Words>; 2],
}

impl Model {
    pub fn new() -> Self {
        Self {
            pages: vec![None; LANE_PAGES],
            grants: vec![Grant::None; BANK_PAGES],
            generations: [0; 2],
            banks: [(); 2].map(|()| vec![[0; 2]; BANK_PAGES]),
        }
    }

    /// What page `index` holds, if it allows `access`.
    pub fn read(&self, index: usize, access: Access) -> Option<Words> {
        let page = self.pages[index].filter(|page| access <= page.rights)?;
        if page.copy.is_some() {
            return page.copy;
        }
        let needed = if page.shared { access } else { Access::Load };
        match self.behind(page) {
            Grant::Zeros if needed == Access::Load => Some([0; 2]),
            Grant::Frame(frame, allowed) if needed <= allowed => {
                let is_valid = frame.generation == self.generations[frame.bank];
                self.banks[frame.bank]
                    .get(frame.page)
                    .copied()
                    .filter(|_| is_valid)
            }
            _ => None,
        }
    }

    /// For a page that allows a store.
    pub fn write(&mut self, index: usize, words: Words) {
        let page = self.pages[index].unwrap();
        match self.behind(page) {
            Grant::Frame(frame, _) if page.shared => self.banks[frame.bank][frame.page] = words,
            _ => {
                self.pages[index] = Some(Page {
                    copy: Some(words),
                    ..page
                })
            }
        }
    }

    fn behind(&self, page: Page) -> Grant {
        match page.source {
            Source::Anonymous => Grant::Zeros,
            Source::Memory(frame) => Grant::Frame(frame, Access::Store),
            Source::Object { page, .. } => self.grants.get(page).copied().unwrap_or(Grant::None),
        }
    }

    pub fn is_free(&self, range: Range<usize>) -> bool {
        self.pages[range].iter().all(Option::is_none)
    }

    /// How many pages of `range`, from its start, are mapped.
    pub fn mapped(&self, range: Range<usize>) -> usize {
        self.pages[range]
            .iter()
            .take_while(|page| page.is_some())
            .count()
    }

    /// How many pages of `range`, from its start, are one mapping with one set of rights.
    pub fn alike(&self, range: Range<usize>) -> usize {
        let first = self.pages[range.start];
        let is_alike = |(offset, page): &(usize, &Option<Page>)| {
            page.is_some()
                && page.map(|page| page.plus(0)) == first.map(|first| first.plus(*offset))
        };
        self.pages[range]
            .iter()
            .enumerate()
            .take_while(is_alike)
            .count()
    }
}
