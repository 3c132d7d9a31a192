//! The helper's messages to the proxy.
//!
//! They go over a Unix socket that keeps messages apart. Each is a short text, and may carry a file
//! descriptor (`SCM_RIGHTS`, see unix(7)).

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};

pub(super) enum Message {
    /// A socket that gets the program's DNS queries.
    Dns(OwnedFd),
    /// The namespaces are set up, and the program may start.
    Ready,
    /// A TCP connection that the program has made.
    Connection(OwnedFd),
    /// The helper has failed, and this is its error.
    Failed(String),
}

pub(super) fn pair() -> io::Result<(OwnedFd, OwnedFd)> {
    Ok(socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
}

pub(super) fn send(channel: impl AsFd, message: &Message) -> io::Result<()> {
    let (text, socket) = match message {
        Message::Dns(socket) => ("dns", Some(socket.as_fd())),
        Message::Ready => ("ready", None),
        Message::Connection(socket) => ("tcp", Some(socket.as_fd())),
        Message::Failed(why) => (why.as_str(), None),
    };
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if socket.is_some() {
        control.push(SendAncillaryMessage::ScmRights(socket.as_slice()));
    }
    sendmsg(channel, &[IoSlice::new(text.as_bytes())], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// Receives a message without blocking.
///
/// Returns `None` if the message's socket was lost, because we have no file descriptor left.
pub(super) fn receive(channel: impl AsFd) -> io::Result<Option<Message>> {
    let mut text = [0; 2048];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
    let length = recvmsg(channel, &mut [IoSliceMut::new(&mut text)], &mut control, flags)?.bytes;
    let socket = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
        _ => None,
    });
    Ok(match &text[..length] {
        b"" => return Err(io::Error::other("its helper has ended")),
        b"dns" => socket.map(Message::Dns),
        b"ready" => Some(Message::Ready),
        b"tcp" => socket.map(Message::Connection),
        why => Some(Message::Failed(String::from_utf8_lossy(why).into())),
    })
}
