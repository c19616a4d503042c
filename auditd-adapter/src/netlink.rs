//! Asks the kernel who auditd is.

use std::io;
use std::os::fd::AsRawFd;

use netlink_packet_audit::AuditMessage;
use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use nix::libc;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, sockopt};
use nix::sys::time::TimeVal;

/// The inodes of the audit sockets that processes have open.
pub fn sockets() -> Vec<u64> {
    sockets_in(&std::fs::read_to_string("/proc/net/netlink").unwrap_or_default())
}

fn sockets_in(table: &str) -> Vec<u64> {
    let inode = |line: &str| -> Option<u64> {
        let columns: Vec<&str> = line.split_ascii_whitespace().collect();
        let [_, protocol, port, .., inode] = columns[..] else {
            return None;
        };
        // Port 0 is the kernel's end.
        (protocol.parse() == Ok(libc::NETLINK_AUDIT) && port != "0").then(|| inode.parse().ok())?
    };
    let mut inodes: Vec<u64> = table.lines().filter_map(inode).collect();
    inodes.sort_unstable();
    inodes
}

/// 0 if there is none. Needs `CAP_AUDIT_CONTROL`, in the host's PID namespace.
pub fn auditd_pid() -> io::Result<u32> {
    let (flags, protocol) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkAudit);
    let own = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?;
    socket::setsockopt(&own, sockopt::ReceiveTimeout, &TimeVal::new(2, 0))?;

    let mut message = NetlinkMessage::from(AuditMessage::GetStatus(None));
    message.header.flags = NLM_F_REQUEST;
    message.finalize();
    let mut request = vec![0; message.buffer_len()];
    message.serialize(&mut request);
    socket::send(own.as_raw_fd(), &request, MsgFlags::empty())?;

    // Only a process with CAP_NET_ADMIN could answer in the kernel's place.
    let mut reply = [0; 256];
    let length = socket::recv(own.as_raw_fd(), &mut reply, MsgFlags::empty())?;
    let reply = NetlinkMessage::deserialize(&reply[..length]).map_err(io::Error::other)?;
    match reply.payload {
        NetlinkPayload::InnerMessage(AuditMessage::GetStatus(Some(status))) => Ok(status.pid),
        NetlinkPayload::Error(error) => Err(error.into()),
        _ => Err(io::Error::other("the kernel gave no audit status")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_audit_sockets_of_processes_are_listed() {
        let table = "sk  Eth Pid Groups Rmem Wmem Dump Locks Drops Inode\n\
                     00a 0   412 00000011 0 0 0 2 0 700\n\
                     00b 9   531 00000000 0 0 0 2 0 902\n\
                     00c 9   0   00000000 0 0 0 2 0 8\n\
                     00d 9   1   00000001 0 0 0 2 0 901\n";
        assert_eq!(sockets_in(table), [901, 902]);
    }
}
