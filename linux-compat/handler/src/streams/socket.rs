//! Unix stream sockets. The file of a bound one is only a name, which is shown to the server.

use alloc::vec::Vec;

use linux_raw_sys::general::{
    AT_FDCWD, AT_SYMLINK_NOFOLLOW, O_CLOEXEC, O_NONBLOCK, O_PATH, O_RDWR,
};
use linux_raw_sys::net::*;
use nova_client::{self as fs, FileType};
use nova_linux_client::{Kind, Name, Stream};
use zerocopy::IntoBytes;

use super::{insert, insert_pair};
use crate::calls::unsupported;
use crate::cpu::user::{Buffer, Data, User, data};
use crate::errno::*;
use crate::files::io::Vector;
use crate::files::open::{masked, open};
use crate::files::place::Place;
use crate::files::table;
use crate::signal;
use crate::task::server;

const FAMILY: [u8; 2] = (AF_UNIX as u16).to_ne_bytes();
const ADDRESS_SIZE: usize = size_of::<sockaddr_un>();
const CREATION_FLAGS: u32 = O_CLOEXEC | O_NONBLOCK;
/// What the server holds for each direction.
const BUFFER_SIZE: u32 = 64 << 10;

/// `struct msghdr`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Message {
    name: User<u8>,
    name_length: [u32; 2],
    buffers: User<Buffer>,
    buffer_count: usize,
    control: Buffer,
    flags: [u32; 2],
}
data!(Message);

fn with_socket<T>(fd: i32, body: impl FnOnce(&Stream) -> Result<T>) -> Result<T> {
    let description = table::get(fd)?;
    let stream = description.stream(ENOTSOCK)?;
    require(stream.kind() == Kind::Socket, ENOTSOCK)?;
    body(stream)
}

/// Returns the flags that ride with the type.
fn check_kind(domain: u32, kind: u32, protocol: u32) -> Result<u32> {
    match (domain, kind & !CREATION_FLAGS, protocol) {
        (AF_UNIX, SOCK_STREAM, 0 | AF_UNIX) => Ok(kind & CREATION_FLAGS),
        (AF_UNIX, SOCK_STREAM, _) => Err(EPROTONOSUPPORT),
        (AF_UNIX, kind, _) => Err(unsupported("socket type", kind, ESOCKTNOSUPPORT)),
        _ => Err(unsupported("address family", domain, EAFNOSUPPORT)),
    }
}

pub fn socket(domain: u32, kind: u32, protocol: u32) -> Result<i32> {
    let flags = check_kind(domain, kind, protocol)?;
    insert(server().socket()?, O_RDWR, flags)
}

pub fn socketpair(domain: u32, kind: u32, protocol: u32, out: User<[i32; 2]>) -> Result {
    let flags = check_kind(domain, kind, protocol)?;
    insert_pair(server().socket_pair()?, [O_RDWR; 2], flags, out)
}

/// The path in an address, or an abstract name with its leading NUL.
fn read_name(address: User<u8>, length: u32) -> Result<Vec<u8>> {
    require((3..=ADDRESS_SIZE).contains(&(length as usize)), EINVAL)?;
    let bytes = address.read_all(length as usize)?;
    let name = bytes.strip_prefix(&FAMILY).ok_or(EINVAL)?;
    let end = name
        .iter()
        .position(|&byte| byte == 0)
        .filter(|&end| end != 0);
    Ok(name[..end.unwrap_or(name.len())].into())
}

/// The buffer whose size is at `length`.
fn room(start: User<u8>, length: User<i32>) -> Result<Buffer> {
    let len = length.read()?.try_into().or(Err(EINVAL))?;
    Ok(Buffer { start, len })
}

fn give_address(
    name: impl FnOnce(&mut [u8]) -> runtime::Result<usize>,
    out: User<u8>,
    length: User<i32>,
) -> Result {
    let mut address = [0; ADDRESS_SIZE + 1];
    let (family, path) = address[..ADDRESS_SIZE].split_at_mut(FAMILY.len());
    family.copy_from_slice(&FAMILY);
    // A path counts its NUL.
    let whole = FAMILY.len() + name(path)? + usize::from(path[0] != 0);
    room(out, length)?.fill(&address[..whole])?;
    length.write(&(whole as i32))
}

fn show_to_server(place: &Place) -> Result<Name> {
    Ok(server().name(open(place, O_PATH, 0)?.file(ECONNREFUSED)?.fd())?)
}

pub fn bind(fd: i32, address: User<u8>, length: u32) -> Result {
    with_socket(fd, |socket| {
        let name = read_name(address, length)?;
        if name[0] == 0 {
            return Ok(socket.bind(&name, &name)?);
        }
        require(socket.name(&mut [0])? == 0, EINVAL)?;
        let place = Place::find(AT_FDCWD, &name, AT_SYMLINK_NOFOLLOW)?;
        match place.create(|path| fs::mknod(path, FileType::Socket, masked(0o777), 0)) {
            Err(EEXIST) => return Err(EADDRINUSE),
            made => made?,
        }
        Ok(socket.bind_file(&show_to_server(&place)?, &name)?)
    })
}

pub fn connect(fd: i32, address: User<u8>, length: u32) -> Result {
    with_socket(fd, |socket| {
        let name = read_name(address, length)?;
        let file = (name[0] != 0).then(|| show_to_server(&Place::find(AT_FDCWD, &name, 0)?));
        let file = file.transpose()?;
        signal::wait(|| match &file {
            Some(file) => Ok(socket.connect_file(file)?),
            None => Ok(socket.connect(&name)?),
        })
    })
}

pub fn listen(fd: i32, backlog: u32) -> Result {
    with_socket(fd, |socket| Ok(socket.listen(backlog)?))
}

pub fn accept4(fd: i32, address: User<u8>, length: User<i32>, flags: u32) -> Result<i32> {
    require(flags & !CREATION_FLAGS == 0, EINVAL)?;
    let socket = with_socket(fd, |listener| signal::wait(|| Ok(listener.accept()?)))?;
    if !address.is_null() {
        give_address(|name| socket.peer_name(name), address, length)?;
    }
    insert(socket, O_RDWR, flags)
}

pub fn shutdown(fd: i32, how: u32) -> Result {
    with_socket(fd, |socket| Ok(socket.shutdown(how)?))
}

pub fn getsockname(fd: i32, out: User<u8>, length: User<i32>) -> Result {
    with_socket(fd, |socket| {
        give_address(|name| socket.name(name), out, length)
    })
}

pub fn getpeername(fd: i32, out: User<u8>, length: User<i32>) -> Result {
    with_socket(fd, |socket| {
        give_address(|name| socket.peer_name(name), out, length)
    })
}

pub fn getsockopt(fd: i32, level: u32, option: u32, out: User<u8>, length: User<i32>) -> Result {
    with_socket(fd, |socket| {
        require(level == SOL_SOCKET, EOPNOTSUPP)?;
        let answer = |bytes: &[u8]| length.write(&(room(out, length)?.fill(bytes)? as i32));
        let value = match option {
            SO_PEERCRED => return answer(socket.peer_credentials()?.as_bytes()),
            SO_TYPE => SOCK_STREAM,
            SO_DOMAIN => AF_UNIX,
            SO_ERROR | SO_PROTOCOL => 0,
            SO_ACCEPTCONN => socket.is_listening()?.into(),
            SO_SNDBUF | SO_RCVBUF => BUFFER_SIZE,
            _ => return Err(unsupported("socket option", option, ENOPROTOOPT)),
        };
        answer(value.as_bytes())
    })
}

/// Takes the options that mean nothing to a Unix socket, and the sizes, which are only hints.
pub fn setsockopt(fd: i32, level: u32, option: u32) -> Result {
    with_socket(fd, |_| match (level, option) {
        (SOL_SOCKET, SO_REUSEADDR | SO_KEEPALIVE | SO_SNDBUF | SO_RCVBUF) => Ok(()),
        (SOL_SOCKET, _) => Err(unsupported("socket option", option, ENOPROTOOPT)),
        _ => Err(EOPNOTSUPP),
    })
}

fn check_flags(flags: u32, known: u32) -> Result {
    match flags & !(known | MSG_DONTWAIT | MSG_NOSIGNAL) {
        0 => Ok(()),
        others => Err(unsupported("message flag", others, EOPNOTSUPP)),
    }
}

fn send(fd: i32, from: &Vector, flags: u32, has_address: bool) -> Result<usize> {
    with_socket(fd, |socket| {
        check_flags(flags, MSG_MORE | MSG_EOR)?;
        require(!has_address, EISCONN)?;
        let bytes = from.gather()?;
        match signal::wait(|| Ok(socket.send(&bytes, flags)?)) {
            sent if flags & MSG_NOSIGNAL != 0 => sent,
            sent => signal::raise_if_broken(sent),
        }
    })
}

fn receive(fd: i32, into: &Vector, flags: u32) -> Result<usize> {
    with_socket(fd, |socket| {
        check_flags(flags, MSG_PEEK | MSG_WAITALL | MSG_CMSG_CLOEXEC)?;
        into.scatter(|bytes| signal::wait(|| Ok(socket.receive(bytes, flags)?)))
    })
}

pub fn sendto(fd: i32, start: User<u8>, len: usize, flags: u32, to: User<u8>) -> Result<usize> {
    send(
        fd,
        &Vector([Buffer { start, len }].into()),
        flags,
        !to.is_null(),
    )
}

pub fn recvfrom(
    fd: i32,
    start: User<u8>,
    len: usize,
    flags: u32,
    from: User<u8>,
    from_length: User<i32>,
) -> Result<usize> {
    if !from.is_null() {
        from_length.write(&0)?;
    }
    receive(fd, &Vector([Buffer { start, len }].into()), flags)
}

pub fn sendmsg(fd: i32, message: User<Message>, flags: u32) -> Result<usize> {
    let message = message.read()?;
    if message.control.len != 0 {
        return Err(unsupported(
            "ancillary data at level",
            SOL_SOCKET,
            EOPNOTSUPP,
        ));
    }
    let from = Vector::read(message.buffers, message.buffer_count)?;
    send(fd, &from, flags, message.name_length[0] != 0)
}

pub fn recvmsg(fd: i32, out: User<Message>, flags: u32) -> Result<usize> {
    let mut message = out.read()?;
    (message.name_length, message.control.len, message.flags) = (Data::zeroed(), 0, Data::zeroed());
    out.write(&message)?;
    receive(
        fd,
        &Vector::read(message.buffers, message.buffer_count)?,
        flags,
    )
}
