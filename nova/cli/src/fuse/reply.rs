//! Sends the outcome of a library call to the kernel.

use fuser::{
    Errno, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyXattr,
};
use nova::{Node, Result, Stat};

use super::convert::{attributes, errno};
use super::state::{Open, Served};

impl Served {
    pub fn send_entry(&self, reply: ReplyEntry, node: Result<Node>) {
        match node.and_then(|node| self.introduce(&node)) {
            Ok(stat) => reply.entry(
                &self.cache_time(&stat),
                &attributes(&stat),
                generation(&stat),
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn send_created(&self, reply: ReplyCreate, node: Result<Node>, flags: i32) {
        match node.and_then(|node| Ok((self.introduce(&node)?, node))) {
            Ok((stat, node)) => {
                let handle = self.add_handle(Open::new(node, flags));
                let (time, flags) = (self.cache_time(&stat), FopenFlags::empty());
                reply.created(&time, &attributes(&stat), generation(&stat), handle, flags);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn send_attributes(&self, reply: ReplyAttr, stat: Result<Stat>) {
        match stat {
            Ok(stat) => reply.attr(&self.cache_time(&stat), &attributes(&stat)),
            Err(error) => reply.error(errno(error)),
        }
    }
}

fn generation(stat: &Stat) -> Generation {
    Generation(stat.generation.into())
}

pub fn send_done(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_data(reply: ReplyData, data: Result<Vec<u8>>) {
    match data {
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_offset(reply: ReplyLseek, offset: Result<u64>) {
    match offset {
        Ok(offset) => reply.offset(offset as i64),
        Err(error) => reply.error(errno(error)),
    }
}

/// A caller that offers no `room` is asking for the length.
pub fn send_xattr(reply: ReplyXattr, room: u32, data: Result<Vec<u8>>) {
    match data {
        Ok(data) if room == 0 => reply.size(data.len() as u32),
        Ok(data) if data.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}
