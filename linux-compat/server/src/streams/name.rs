//! The file of a FIFO or a socket. A client sends its handle, which shows that it could reach the
//! file, and the server asks the file's own service what it is.

use alloc::vec::Vec;

use linux_raw_sys::general::S_IFMT;
use nova_protocol::{Attributes, Header, Operation, Subject};
use runtime::Fd;
use runtime::error::EXDEV;
use runtime::flag::CallFlags;
use zerocopy::{FromZeros, IntoBytes};

use crate::call::{Call, Result, fail};

pub struct Name {
    /// Which of the roots has it.
    system: u64,
    file: Attributes,
}

impl Name {
    pub fn of(file: &Fd, roots: &[Fd]) -> Result<Self> {
        let header = Header {
            operation: Operation::Stat,
            subject: Subject::Handle,
            variant: 0,
            path_length: 0,
        };
        let (mut status, words) = (Attributes::new_zeroed(), [header.to_word(), 0]);
        for (system, root) in (1..).zip(roots) {
            // The kernel refuses handles of two schemes, so no impostor is ever asked.
            match file.call_with(root, status.as_mut_bytes(), CallFlags::READ, &words) {
                Ok(_) => {
                    return Ok(Self {
                        system,
                        file: status,
                    });
                }
                Err(error) if error.errno == EXDEV => {}
                Err(error) => return Err(error.into()),
            }
        }
        fail(EXDEV)
    }

    /// Bytes that no other file has, and no chosen key, which starts with NUL.
    pub fn key(&self) -> Vec<u8> {
        [
            [self.system, self.file.ino].as_bytes(),
            self.file.created.as_bytes(),
        ]
        .concat()
    }

    pub fn is(&self, file_type: u32) -> bool {
        self.file.mode & S_IFMT == file_type
    }

    pub fn belongs_to(&self, call: &Call) -> bool {
        [0, self.file.uid].contains(&call.request.credentials().uid)
    }

    pub fn permit(&self, call: &Call, wanted: u32) -> Result<()> {
        call.permit(self.file.uid, self.file.gid, self.file.mode, wanted)
    }
}
