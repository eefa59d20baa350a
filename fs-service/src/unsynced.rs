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
        let mappings = Mutex::new(mappings);
        let this = Self { socket, mappings };
        this.announce(*this.mappings.lock() == 0);
        this
    }

    /// Call it before the mapping exists.
    pub fn add(&self) {
        let mut mappings = self.mappings.lock();
        *mappings += 1;
        if *mappings == 1 {
            self.announce(false);
        }
    }

    /// Call it once the mapping's stores are durable.
    pub fn remove(&self) {
        let mut mappings = self.mappings.lock();
        *mappings -= 1;
        if *mappings == 0 {
            self.announce(true);
        }
    }

    fn announce(&self, is_synced: bool) {
        // A dead service's word is forgotten, so a panic is the safe way out.
        self.socket
            .set_synced(is_synced)
            .expect("the kernel refused the socket");
    }
}
