//! The daemon's socket. No call here blocks, so a slow client delays nobody.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_feed::protocol::{self, MAX_REQUEST_BYTES, Reply, Request};
use aegis_feed::{host, transport};
use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, sockopt};
use tracing::debug;

use crate::feeds::Consumer;
use crate::listener::Listener;
use crate::privilege;

const MAX_CLIENTS: usize = 64;
/// How long a connection that has no feed may be silent.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Names a connection. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(u64);

struct Client {
    socket: OwnedFd,
    heard_at: Instant,
}

/// What a readable connection had to say.
pub enum Heard {
    Request(Box<Request>, Vec<OwnedFd>),
    /// Answer with a refusal.
    Invalid(anyhow::Error),
    Closed,
    Nothing,
}

/// The listener and its connections.
pub struct Server {
    listener: Listener,
    clients: BTreeMap<ClientId, Client>,
    next_id: u64,
}

/// A user namespace can call anyone root, and can hold the host's root without its powers.
fn check_peer(socket: &OwnedFd) -> Result<()> {
    let peer = socket::getsockopt(socket, sockopt::PeerCredentials)?;
    // A peer outside our PID namespace has no id here, and only its user can be checked.
    let on_host = peer.pid() == 0 || privilege::in_initial_user_namespace(peer.pid());
    ensure!(
        peer.uid() == 0 && on_host,
        "only the host's root may use this socket"
    );
    Ok(())
}

/// Before Linux 6.5 a socket gives only its peer's id, which another process can take once the peer
/// has gone. So the connection must still be open after the pidfd has been made.
fn peer_by_id(socket: &OwnedFd) -> Result<OwnedFd> {
    let pid = socket::getsockopt(socket, sockopt::PeerCredentials)?.pid();
    ensure!(
        pid != 0,
        "before Linux 6.5, the daemon must see its client's process; run it in the host's PID namespace"
    );
    let pidfd = host::pidfd_of(pid as u32)?;
    let mut ends = [PollFd::new(socket.as_fd(), PollFlags::empty())];
    ensure!(
        poll(&mut ends, PollTimeout::ZERO)? == 0,
        "the client has gone"
    );
    Ok(pidfd)
}

impl Server {
    pub fn bind(path: &Path) -> Result<Self> {
        Ok(Self {
            listener: Listener::open(path)?,
            clients: BTreeMap::new(),
            next_id: 0,
        })
    }

    pub fn clients(&self) -> impl Iterator<Item = (ClientId, BorrowedFd<'_>)> {
        self.clients
            .iter()
            .map(|(&id, client)| (id, client.socket.as_fd()))
    }

    /// Whether any client has ever connected.
    pub fn has_been_used(&self) -> bool {
        self.next_id > 0
    }

    pub fn accept(&mut self) {
        let accepted = self.listener.socket.accept().and_then(|(stream, _)| {
            stream.set_nonblocking(true)?;
            Ok(OwnedFd::from(stream))
        });
        match accepted {
            Ok(_) if self.clients.len() >= MAX_CLIENTS => debug!("too many connections"),
            Ok(socket) => {
                self.next_id += 1;
                let heard_at = Instant::now();
                self.clients
                    .insert(ClientId(self.next_id), Client { socket, heard_at });
            }
            Err(error) => debug!("cannot accept a connection: {error}"),
        }
    }

    pub fn hear(&mut self, id: ClientId) -> Heard {
        let Some(client) = self.clients.get_mut(&id) else {
            return Heard::Nothing;
        };
        client.heard_at = Instant::now();
        match transport::receive(client.socket.as_fd(), MAX_REQUEST_BYTES) {
            Ok(Some(packet)) => check_peer(&client.socket)
                .and_then(|()| Ok(protocol::decode(&packet.bytes)?))
                .map_or_else(Heard::Invalid, |request| {
                    Heard::Request(Box::new(request), packet.fds)
                }),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Heard::Nothing,
            Err(error) if error.kind() == ErrorKind::InvalidData => Heard::Invalid(error.into()),
            Ok(None) | Err(_) => Heard::Closed,
        }
    }

    /// A pidfd of the process that connected.
    pub fn peer(&self, id: ClientId) -> Result<OwnedFd> {
        let client = self.clients.get(&id).context("the client has gone")?;
        match socket::getsockopt(&client.socket, sockopt::PeerPidfd) {
            Err(nix::Error::ENOPROTOOPT) => peer_by_id(&client.socket),
            pidfd => Ok(pidfd?),
        }
    }

    /// Refuses a client that may only ask and register.
    pub fn ensure_admin(&self, id: ClientId) -> Result<()> {
        let peer = Consumer::new(self.peer(id)?)?;
        // In this order: once it has exited, its id may be another process's.
        ensure!(
            privilege::may_command(peer.pid) && !peer.has_exited(),
            "only root with CAP_SYS_ADMIN on the host may command Aegis, from a PID namespace that it can see"
        );
        Ok(())
    }

    /// Fails for a client that has gone, or that does not read its replies.
    pub fn reply(&self, id: ClientId, reply: Result<(Reply, Option<OwnedFd>)>) -> Result<()> {
        let client = self.clients.get(&id).context("the client has gone")?;
        let (reply, fd) =
            reply.unwrap_or_else(|error| (Reply::refusal(&format!("{error:#}")), None));
        let fd = fd.as_ref().map(AsFd::as_fd);
        Ok(transport::send(
            client.socket.as_fd(),
            &protocol::encode(&reply)?,
            fd.as_slice(),
        )?)
    }

    pub fn close(&mut self, id: ClientId) {
        self.clients.remove(&id);
    }

    /// The connections that have been silent for too long. A request may have waited for the daemon instead.
    pub fn idle(&self) -> Vec<ClientId> {
        let has_spoken = |client: &Client| {
            let mut ends = [PollFd::new(client.socket.as_fd(), PollFlags::POLLIN)];
            poll(&mut ends, PollTimeout::ZERO) == Ok(1)
        };
        let idle = (self.clients.iter())
            .filter(|(_, client)| client.heard_at.elapsed() >= IDLE_TIMEOUT && !has_spoken(client));
        idle.map(|(&id, _)| id).collect()
    }
}

/// Readable when a client is waiting to be accepted.
impl AsFd for Server {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.socket.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aegis_feed::Client;

    #[test]
    fn a_peer_is_found_by_its_id_only_while_it_is_connected() {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
        let ours = OwnedFd::from(ours);
        let peer = Consumer::new(peer_by_id(&ours).unwrap()).unwrap();
        assert_eq!(peer.pid, std::process::id());
        theirs.shutdown(std::net::Shutdown::Both).unwrap();
        assert!(peer_by_id(&ours).unwrap_err().to_string().contains("gone"));
    }

    #[test]
    fn connections_are_bounded_and_silent_ones_are_idle() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("aegis.sock");
        let mut server = Server::bind(&path).unwrap();
        let mut clients = Vec::new();
        for _ in 0..MAX_CLIENTS + 5 {
            clients.push(Client::connect(&path).unwrap());
            server.accept();
        }
        assert_eq!(server.clients().count(), MAX_CLIENTS);
        for client in server.clients.values_mut().skip(1).take(2) {
            client.heard_at -= IDLE_TIMEOUT;
        }
        assert_eq!(server.idle(), [2, 3].map(ClientId));
        transport::send(clients[1].as_fd(), b"{}", &[]).unwrap();
        assert_eq!(server.idle(), [ClientId(3)]);
    }
}
