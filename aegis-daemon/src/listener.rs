//! Where the daemon's listening socket comes from: systemd, or the daemon itself.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use aegis_feed::protocol::{self, MAX_REQUEST_BYTES, Reply};
use aegis_feed::transport;
use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::{Flock, FlockArg};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, sockopt};

const BACKLOG: i32 = 64;
/// How long a daemon that has failed waits for a client's request, to answer it.
const REFUSAL_PATIENCE: Duration = Duration::from_millis(500);

/// The socket, which does not block. Only one daemon can have it.
pub struct Listener {
    pub socket: UnixListener,
    /// To remove at the end. systemd's socket stays, and starts the next daemon.
    own_path: Option<PathBuf>,
    _lock: Flock<File>,
}

fn lock(path: &Path) -> Result<Flock<File>> {
    let file = File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path);
    let file = file.with_context(|| format!("cannot open {}", path.display()))?;
    Flock::lock(file, FlockArg::LockExclusiveNonblock)
        .map_err(|_| anyhow!("Aegis is already running; see `aegis status`, or stop it first"))
}

fn from_systemd() -> Result<Option<UnixListener>> {
    let Some(number) = sd_notify::listen_fds()?.next() else {
        return Ok(None);
    };
    // SAFETY: systemd has passed this descriptor, and nothing in the daemon closes it.
    let passed = unsafe { BorrowedFd::borrow_raw(number) };
    ensure!(
        socket::getsockopt(&passed, sockopt::SockType) == Ok(SockType::SeqPacket)
            && socket::getsockopt(&passed, sockopt::AcceptConn) == Ok(true),
        "systemd passed the wrong kind of socket; aegis.socket needs ListenSequentialPacket= and Accept=no"
    );
    let socket = UnixListener::from(passed.try_clone_to_owned()?);
    socket.set_nonblocking(true)?;
    Ok(Some(socket))
}

/// Whether a socket is bound there. Connecting a listener's own type would have systemd start a
/// daemon, and another type is turned away with a different error from a dead socket's.
fn is_bound(path: &Path) -> Result<bool> {
    let flags = SockFlag::SOCK_CLOEXEC;
    let probe = socket::socket(AddressFamily::Unix, SockType::Datagram, flags, None)?;
    Ok(socket::connect(probe.as_raw_fd(), &UnixAddr::new(path)?) == Err(nix::Error::EPROTOTYPE))
}

fn listen(path: &Path) -> Result<UnixListener> {
    // With the lock held, a socket that is there is systemd's or a dead daemon's.
    ensure!(
        !is_bound(path)?,
        "systemd has it; use `systemctl start aegis`, or stop aegis.socket first"
    );
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
        _ => {}
    }
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let fd = socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None)?;
    socket::bind(fd.as_raw_fd(), &UnixAddr::new(path)?)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    socket::listen(&fd, Backlog::new(BACKLOG)?)?;
    Ok(fd.into())
}

impl Listener {
    pub fn open(path: &Path) -> Result<Self> {
        let directory = path.parent().unwrap_or(Path::new("."));
        fs::create_dir_all(directory)
            .with_context(|| format!("cannot make {}", directory.display()))?;
        let _lock = lock(&path.with_extension("lock"))?;
        let passed = from_systemd()?;
        Ok(Self {
            own_path: passed.is_none().then(|| path.into()),
            socket: passed
                .map_or_else(|| listen(path), Ok)
                .with_context(|| format!("cannot listen on {}", path.display()))?,
            _lock,
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // The next daemon removes a socket that is left.
        let _ = self.own_path.as_ref().map(fs::remove_file);
    }
}

/// Tells the clients on systemd's socket why the daemon cannot run. Otherwise they would wait
/// until they gave up, and systemd would start the daemon for them again and again.
pub fn refuse_waiting_clients(cause: &str) {
    let Ok(Some(listener)) = from_systemd() else {
        return;
    };
    let refuse_one = || -> Result<()> {
        let (client, _) = listener.accept()?;
        client.set_read_timeout(Some(REFUSAL_PATIENCE))?;
        // Closing with a request unread would reset the connection, and lose the reply.
        let _ = transport::receive(client.as_fd(), MAX_REQUEST_BYTES);
        let reply = protocol::encode(&Reply::refusal(cause))?;
        let _ = transport::send(client.as_fd(), &reply, &[]);
        Ok(())
    };
    let _ = (0..BACKLOG).try_for_each(|_| refuse_one());
}

#[cfg(test)]
mod tests {
    use super::*;
    use aegis_feed::Client;

    #[test]
    fn a_second_daemon_is_refused_and_leaves_the_first_its_socket() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("run/aegis.sock");
        let first = Listener::open(&path).unwrap();
        let error = Listener::open(&path).err().unwrap();
        assert!(error.to_string().contains("already running"), "{error}");
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o600
        );
        Client::connect(&path).unwrap();
        drop(first);
        assert!(!path.exists());
    }

    #[test]
    fn a_socket_that_systemd_holds_is_left_alone_and_sees_no_client() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("aegis.sock");
        let systemds = listen(&path).unwrap();
        let error = Listener::open(&path).err().unwrap();
        assert!(
            format!("{error:#}").contains("systemctl start"),
            "{error:#}"
        );
        assert!(path.exists() && systemds.accept().is_err());
    }

    #[test]
    fn a_dead_daemons_socket_is_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("aegis.sock");
        nix::sys::stat::mknod(
            &path,
            nix::sys::stat::SFlag::S_IFSOCK,
            nix::sys::stat::Mode::S_IRWXU,
            0,
        )
        .unwrap();
        let _listener = Listener::open(&path).unwrap();
        Client::connect(&path).unwrap();
    }
}
