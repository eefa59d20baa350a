//! A lock whose readers write no shared cache line, once it has proved to be read by many lanes.
//!
//! While it is spread, each reader locks only its own lane's word. A writer gathers it again, and
//! waits for each of those words in turn.

use alloc::boxed::Box;

use super::{AtomicBool, AtomicU32, Lock, Ordering, Padded, ReadGuard, WriteGuard};
use crate::Platform;

/// How often the reader must change, with no write in between, for spreading to be worth undoing.
pub(crate) const HANDOVERS_TO_SPREAD: u32 = if cfg!(test) { 2 } else { 16 };

pub(crate) struct SpreadLock<T> {
    main: Lock<T>,
    /// Set only under `main` while nothing is being written, and cleared only by its writer.
    is_spread: AtomicBool,
    words: spin::Once<Box<[Padded<Lock<()>>]>>,
    /// These two only guide a guess, so their updates may race.
    last_reader: AtomicU32,
    handovers: AtomicU32,
}

impl<T> SpreadLock<T> {
    pub fn new(value: T) -> Self {
        Self {
            main: Lock::new(value),
            is_spread: AtomicBool::new(false),
            words: spin::Once::new(),
            last_reader: AtomicU32::new(0),
            handovers: AtomicU32::new(0),
        }
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.main.get_mut()
    }

    /// Reads without ever spreading the lock.
    pub fn read<'a>(&'a self, platform: &'a dyn Platform) -> ReadGuard<'a, T> {
        self.main.read(platform)
    }

    /// Reads as one of `lanes` lanes.
    #[inline]
    pub fn read_among<'a>(&'a self, platform: &'a dyn Platform, lanes: usize) -> ReadGuard<'a, T> {
        let lane = platform.lane();
        if self.is_spread.load(Ordering::Relaxed)
            && let Some(words) = self.words.get()
        {
            let own = words[lane % words.len()].read(platform);
            if self.is_spread.load(Ordering::Acquire) {
                // SAFETY: a writer clears the flag and then waits for this word, so none is in,
                // and none gets in before the guard is dropped.
                return unsafe { own.guarding(&self.main.value) };
            }
        }
        let guard = self.main.read(platform);
        if self.last_reader.load(Ordering::Relaxed) != lane as u32 {
            self.note_handover(lane as u32, lanes);
        }
        guard
    }

    #[inline]
    pub fn write<'a>(&'a self, platform: &'a dyn Platform) -> WriteGuard<'a, T> {
        self.gathered(self.main.write(platform), platform)
    }

    /// Gives up if another writer, or a reader that has not spread, is in.
    #[inline]
    pub fn try_write<'a>(&'a self, platform: &'a dyn Platform) -> Option<WriteGuard<'a, T>> {
        Some(self.gathered(self.main.try_write(platform)?, platform))
    }

    /// Gives up if anyone at all is in, who may be the caller.
    pub fn write_if_idle<'a>(&'a self, platform: &'a dyn Platform) -> Option<WriteGuard<'a, T>> {
        let guard = self.main.try_write(platform)?;
        if self.is_spread.swap(false, Ordering::Relaxed) {
            let mut words = self.words.get().into_iter().flatten();
            if !words.all(|word| word.try_write(platform).is_some()) {
                self.is_spread.store(true, Ordering::Release);
                return None;
            }
        }
        Some(guard)
    }

    #[inline]
    fn gathered<'a>(&self, guard: WriteGuard<'a, T>, platform: &dyn Platform) -> WriteGuard<'a, T> {
        if self.handovers.load(Ordering::Relaxed) != 0 {
            self.gather(platform);
        }
        guard
    }

    #[cold]
    fn gather(&self, platform: &dyn Platform) {
        self.handovers.store(0, Ordering::Relaxed);
        if self.is_spread.swap(false, Ordering::Relaxed) {
            let words = self.words.get().into_iter().flatten();
            words.for_each(|word| drop(word.write(platform)));
        }
    }

    /// The caller reads `main`. `handovers` is above zero afterwards, so the next writer gathers.
    #[cold]
    fn note_handover(&self, lane: u32, lanes: usize) {
        self.last_reader.store(lane, Ordering::Relaxed);
        let handovers = self.handovers.load(Ordering::Relaxed).saturating_add(1);
        self.handovers.store(handovers, Ordering::Relaxed);
        if handovers >= HANDOVERS_TO_SPREAD {
            self.words
                .call_once(|| (0..lanes).map(|_| Padded::default()).collect());
            self.is_spread.store(true, Ordering::Release);
        }
    }
}
