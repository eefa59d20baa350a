//! Why a call failed. Redox numbers its errors as Linux does, so `?` converts the native ones.

pub type Result<T = ()> = core::result::Result<T, Errno>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

/// A signal cut a wait short. The program sees `EINTR`, or the call starts again.
pub const RESTART: Errno = Errno(512);

macro_rules! numbers {
    ($($name:ident)*) => {$(
        pub const $name: Errno = Errno(linux_raw_sys::errno::$name as i32);
    )*};
}

numbers! {
    E2BIG EACCES EADDRINUSE EAFNOSUPPORT EAGAIN EBADF EBUSY ECONNREFUSED EEXIST EFAULT EINTR EINVAL EIO
    EISCONN EISDIR ELOOP EMFILE ENAMETOOLONG ENODATA ENODEV ENOENT ENOEXEC ENOLCK ENOMEM ENOPROTOOPT
    ENOSPC ENOSYS ENOTDIR ENOTSOCK ENOTTY ENXIO EOPNOTSUPP EOVERFLOW EPERM EPIPE EPROTONOSUPPORT
    ERANGE EROFS ESOCKTNOSUPPORT ESPIPE ESRCH EXDEV
}

#[inline]
pub fn require(condition: bool, otherwise: Errno) -> Result {
    if condition { Ok(()) } else { Err(otherwise) }
}

impl From<runtime::Error> for Errno {
    #[inline]
    fn from(error: runtime::Error) -> Self {
        Self(error.errno)
    }
}

impl From<nova_client::Error> for Errno {
    #[inline]
    fn from(error: nova_client::Error) -> Self {
        Self(error.errno())
    }
}

impl core::fmt::Display for Errno {
    fn fmt(&self, f: &mut core::fmt::Formatter) -> core::fmt::Result {
        f.write_str(runtime::Error::new(self.0).text())
    }
}
