//! An `Arc` that remembers where its value is. For a trait object, `Arc` works that out from the
//! vtable at every use, and an operation makes dozens.

use alloc::sync::Arc;
use core::ops::Deref;
use core::ptr::NonNull;

pub(crate) struct Shared<T: ?Sized> {
    value: NonNull<T>,
    owner: Arc<T>,
}

// SAFETY: it gives the same access as its `Arc`.
unsafe impl<T: ?Sized + Send + Sync> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T: ?Sized + Send + Sync> Sync for Shared<T> {}

impl<T: ?Sized> Shared<T> {
    pub fn new(owner: Arc<T>) -> Self {
        Self {
            value: NonNull::from(&*owner),
            owner,
        }
    }

    pub fn share(&self) -> Arc<T> {
        self.owner.clone()
    }
}

impl<T: ?Sized> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `owner` keeps the value alive and in place, and never lends it mutably.
        unsafe { self.value.as_ref() }
    }
}
