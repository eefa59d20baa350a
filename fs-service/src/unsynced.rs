//! Counts the mappings that can be stored to. Every call is durable already, so while there are
//! none the kernel can answer `fsync` without a request.

use runtime::scheme::Socket;
use runtime::sync::Mutex;

pub struct Unsynced {
    socket: &'static Socket,
    mappings: Mutex<u64>,
}

impl Unsynced {
    pub fn new(socket: &'static Socket, mappings: u64) -> Self {
        let this = Self {
            socket,
            mappings: Mutex::new(0),
        };
        this.change(|_| mappings);
        this
    }

    /// Call it before the mapping exists.
    pub fn add(&self) {
        self.change(|mappings| mappings + 1);
    }

    /// Call it once the mapping's stores are durable.
    pub fn remove(&self) {
        self.change(|mappings| mappings.saturating_sub(1));
    }

    fn change(&self, change: impl FnOnce(u64) -> u64) {
        let mut mappings = self.mappings.lock();
        *mappings = change(*mappings);
        // A dead service's word is forgotten, so a panic is the safe way out.
        self.socket
            .set_synced(*mappings == 0)
            .expect("the kernel refused the socket");
    }
}
