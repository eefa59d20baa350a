//! What the service has done since the mount. For user 0. Without the mount option that each
//! function names, it fails with `EOPNOTSUPP`.

use alloc::{string::String, vec::Vec};

use nova_protocol::{Count, Operation};
use zerocopy::FromBytes;

use crate::Result;
use crate::request::Request;

const MOST_COUNTS: usize = 128;
const TRACE_PART: usize = 64 << 10;

/// The name and value of each counter, and then of each operation that has been asked for.
/// It needs `counters`.
pub fn activity() -> Result<Vec<(String, u64)>> {
    let mut request = Request::global(Operation::Activity)?;
    let (filled, output) = request.send(MOST_COUNTS * size_of::<Count>())?;
    let counts = output.chunks(size_of::<Count>()).take(filled);
    let named = |Count { value, name }| {
        let name = String::from_utf8_lossy(&name);
        (name.trim_end_matches('\0').into(), value)
    };
    Ok(counts.flat_map(Count::read_from_bytes).map(named).collect())
}

/// The latest requests, as JSON that Perfetto opens. It needs `trace`, and fails with `EBUSY` if
/// another process starts to read the trace meanwhile.
pub fn trace() -> Result<Vec<u8>> {
    let mut text = Vec::new();
    loop {
        let mut request = Request::global(Operation::Trace)?.arguments(text.len() as u64, 0);
        let (length, part) = request.send(TRACE_PART)?;
        text.extend_from_slice(&part[..length.min(TRACE_PART)]);
        if length < TRACE_PART {
            return Ok(text);
        }
    }
}
