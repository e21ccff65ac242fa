//! Passing named descriptors over a Unix socket. A keeper and a daemon of different releases speak this, so it is
//! fixed: one message of names separated by spaces and ended by a newline, with the descriptors attached.

use std::collections::BTreeMap;
use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};

const MAX_DESCRIPTORS: usize = 8;

pub type Descriptors = BTreeMap<String, OwnedFd>;

pub fn send(socket: &UnixStream, descriptors: &[(&str, BorrowedFd<'_>)]) -> Result<()> {
    let (names, fds): (Vec<_>, Vec<_>) = descriptors.iter().copied().unzip();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    ensure!(control.push(SendAncillaryMessage::ScmRights(&fds)), "too many descriptors");
    sendmsg(socket, &[IoSlice::new((names.join(" ") + "\n").as_bytes())], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// Empty if the other side hangs up first.
pub fn receive(socket: &UnixStream) -> Result<Descriptors> {
    let (mut text, mut space) = ([0; 256], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let len = recvmsg(socket, &mut [IoSliceMut::new(&mut text)], &mut control, RecvFlags::CMSG_CLOEXEC)?.bytes;
    let fds = control
        .drain()
        .filter_map(|message| if let RecvAncillaryMessage::ScmRights(fds) = message { Some(fds) } else { None });
    Ok(str::from_utf8(&text[..len])?.split_whitespace().map(String::from).zip(fds.flatten()).collect())
}
