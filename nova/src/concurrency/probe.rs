//! Atomics that report each access to the test that is watching their thread.

use core::cell::Cell;
use core::ops::Deref;
use core::sync::atomic::{self, Ordering};

/// Gets the address of an atomic that is about to be used, and whether it may be written.
pub(super) type Watcher = fn(usize, bool);

std::thread_local!(pub(super) static WATCHER: Cell<Option<Watcher>> = const { Cell::new(None) });

#[derive(Default)]
#[repr(transparent)]
pub(crate) struct Probe<A>(A);

impl<A> Probe<A> {
    fn access(&self, writes: bool) -> &A {
        if let Some(watch) = WATCHER.get().filter(|_| !std::thread::panicking()) {
            watch(core::ptr::from_ref(self).addr(), writes);
        }
        &self.0
    }
}

/// Every method but `load` comes this way, and counts as a write.
impl<A> Deref for Probe<A> {
    type Target = A;

    fn deref(&self) -> &A {
        self.access(true)
    }
}

macro_rules! probes {
    ($($name:ident: $value:ty),*) => {$(
        pub(crate) type $name = Probe<atomic::$name>;

        impl $name {
            pub const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub fn load(&self, order: Ordering) -> $value {
                self.access(false).load(order)
            }
        }
    )*};
}

probes!(AtomicBool: bool, AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize);
