//! Asks the kernel who auditd is.

use std::io;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, sockopt};
use nix::sys::time::TimeVal;

const AUDIT_GET: u16 = 1000;
const HEADER_BYTES: usize = size_of::<libc::nlmsghdr>();
/// In `struct audit_status`, after `mask`, `enabled` and `failure`.
const PID_OFFSET: usize = 12;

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

    let mut request = [0; HEADER_BYTES];
    request[..4].copy_from_slice(&(HEADER_BYTES as u32).to_ne_bytes());
    request[4..6].copy_from_slice(&AUDIT_GET.to_ne_bytes());
    request[6..8].copy_from_slice(&(libc::NLM_F_REQUEST as u16).to_ne_bytes());
    socket::send(own.as_raw_fd(), &request, MsgFlags::empty())?;

    // Only a process with CAP_NET_ADMIN could answer in the kernel's place.
    let mut reply = [0; 256];
    let length = socket::recv(own.as_raw_fd(), &mut reply, MsgFlags::empty())?;
    pid_in(&reply[..length]).ok_or_else(|| io::Error::other("the kernel gave no audit status"))
}

fn pid_in(reply: &[u8]) -> Option<u32> {
    let kind = u16::from_ne_bytes(*reply.get(4..)?.first_chunk()?);
    let pid = u32::from_ne_bytes(*reply.get(HEADER_BYTES + PID_OFFSET..)?.first_chunk()?);
    (kind == AUDIT_GET).then_some(pid)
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

    #[test]
    fn an_error_or_a_short_reply_names_no_auditd() {
        let mut reply = [0; 60];
        reply[28..32].copy_from_slice(&531u32.to_ne_bytes());
        reply[4..6].copy_from_slice(&(libc::NLMSG_ERROR as u16).to_ne_bytes());
        assert_eq!(pid_in(&reply), None);
        reply[4..6].copy_from_slice(&AUDIT_GET.to_ne_bytes());
        for length in 0..=reply.len() {
            assert_eq!(pid_in(&reply[..length]), (length >= 32).then_some(531));
        }
    }
}
