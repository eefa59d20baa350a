//! Extended attributes. Their names start with `user.`, `trusted.` or `security.`.

use alloc::vec::Vec;

use nova_protocol::{Operation, XattrMode};

use crate::request::Request;
use crate::{AsPath, Result};

/// An attribute's value.
pub fn get_xattr(path: impl AsPath, name: impl AsRef<[u8]>) -> Result<Vec<u8>> {
    Request::new(Operation::GetXattr, path.as_path())?
        .name(name.as_ref())
        .fetch_bytes()
}

/// Sets an attribute, to a value of up to 64 KiB.
pub fn set_xattr(
    path: impl AsPath,
    name: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
    mode: XattrMode,
) -> Result<()> {
    Request::new(Operation::SetXattr, path.as_path())?
        .variant(mode as u16)
        .name(name.as_ref())
        .input(value.as_ref())
        .run()
}

/// Removes an attribute.
pub fn remove_xattr(path: impl AsPath, name: impl AsRef<[u8]>) -> Result<()> {
    Request::new(Operation::RemoveXattr, path.as_path())?
        .name(name.as_ref())
        .run()
}

/// The names of a file's attributes.
pub fn list_xattrs(path: impl AsPath) -> Result<Vec<Vec<u8>>> {
    let names = Request::new(Operation::ListXattrs, path.as_path())?.fetch_bytes()?;
    let names = names
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty());
    Ok(names.map(Vec::from).collect())
}
