//! Packets with descriptors, over a `SOCK_SEQPACKET` Unix socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use crate::protocol::MAX_DESCRIPTORS;

/// The most descriptors that the kernel passes at once (`SCM_MAX_FD`). There is room for them all,
/// so that every one that arrives is closed.
const KERNEL_MAX_DESCRIPTORS: usize = 253;

/// One message.
#[derive(Debug)]
pub struct Packet {
    /// Its text.
    pub bytes: Vec<u8>,
    /// The descriptors that came with it.
    pub fds: Vec<OwnedFd>,
}

/// Sends one packet. A peer that has gone is an error, and raises no signal.
pub fn send(socket: BorrowedFd<'_>, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let raw: Vec<RawFd> = fds.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&raw)];
    let control = if raw.is_empty() { &[][..] } else { &rights };
    let (data, flags) = ([IoSlice::new(bytes)], MsgFlags::MSG_NOSIGNAL);
    sendmsg::<()>(socket.as_raw_fd(), &data, control, flags, None)?;
    Ok(())
}

/// Receives one packet, or `None` when the peer has closed.
///
/// A packet that is over a limit is discarded, with an error of the kind `InvalidData`.
pub fn receive(socket: BorrowedFd<'_>, max_bytes: usize) -> io::Result<Option<Packet>> {
    let mut bytes = vec![0; max_bytes];
    let mut control = nix::cmsg_space!([RawFd; KERNEL_MAX_DESCRIPTORS]);
    let mut data = [IoSliceMut::new(&mut bytes)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC | MsgFlags::MSG_TRUNC;
    let message = loop {
        match recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut control), flags) {
            Err(nix::Error::EINTR) => {}
            result => break result?,
        }
    };

    let mut fds = Vec::new();
    for item in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(raw) = item {
            // SAFETY: the kernel has just made these descriptors, and nothing else owns them.
            fds.extend(raw.into_iter().map(|n| unsafe { OwnedFd::from_raw_fd(n) }));
        }
    }
    let length = message.bytes;
    if length > max_bytes || fds.len() > MAX_DESCRIPTORS {
        let text = format!(
            "the message has {length} bytes and {} descriptors; the limits are {max_bytes} and {MAX_DESCRIPTORS}",
            fds.len()
        );
        return Err(io::Error::new(io::ErrorKind::InvalidData, text));
    }
    bytes.truncate(length);
    Ok((length > 0).then_some(Packet { bytes, fds }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};
    use std::io::Read;
    use std::os::fd::AsFd;

    fn pair() -> (OwnedFd, OwnedFd) {
        let flags = SockFlag::SOCK_CLOEXEC;
        socketpair(AddressFamily::Unix, SockType::SeqPacket, None, flags).unwrap()
    }

    #[test]
    fn a_long_message_is_refused_and_the_next_is_read_whole() {
        let (ours, theirs) = pair();
        send(theirs.as_fd(), &[b'x'; 11], &[]).unwrap();
        send(theirs.as_fd(), b"0123456789", &[theirs.as_fd()]).unwrap();
        let error = receive(ours.as_fd(), 10).unwrap_err();
        assert!(error.to_string().contains("11 bytes"), "{error}");
        let packet = receive(ours.as_fd(), 10).unwrap().unwrap();
        assert_eq!(
            (&packet.bytes[..], packet.fds.len()),
            (&b"0123456789"[..], 1)
        );
    }

    #[test]
    fn surplus_descriptors_are_all_closed() {
        let (ours, theirs) = pair();
        let (mut reader, writer) = io::pipe().unwrap();
        send(theirs.as_fd(), b"x", &[writer.as_fd(); 200]).unwrap();
        drop(writer);
        assert!(receive(ours.as_fd(), 10).is_err());
        assert_eq!(reader.read(&mut [0]).unwrap(), 0);
    }

    #[test]
    fn a_closed_peer_is_the_end() {
        let (ours, _) = pair();
        assert!(receive(ours.as_fd(), 10).unwrap().is_none());
    }
}
