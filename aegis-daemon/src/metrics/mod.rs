//! Serves metrics, health and readiness, from the daemon's latest look.

mod http;
mod page;

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use aegis_feed::status::Status;
use anyhow::{Context, Result};
use nix::sys::socket::{Shutdown, shutdown};
use socket2::{Domain, Socket, Type};

use http::Response;

const PERIOD: Duration = Duration::from_secs(1);
/// With no newer look, the daemon is stuck, and old figures must not pass for current ones.
const STALE_TIME: Duration = Duration::from_secs(15);
const UNAVAILABLE: &str = "503 Service Unavailable";
const BACKLOG: i32 = 128;

struct Look {
    at: Instant,
    status: Status,
}

type Latest = Mutex<Option<Arc<Look>>>;

/// Dropping it frees its address.
pub struct Metrics {
    shared: Arc<Latest>,
    listener: Arc<TcpListener>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Metrics {
    fn drop(&mut self) {
        if shutdown(self.listener.as_raw_fd(), Shutdown::Both).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

fn latest(shared: &Latest) -> Option<Arc<Look>> {
    shared
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .clone()
}

fn answer(path: &str, look: Option<&Look>) -> Response {
    let Some(Look { status, .. }) = look.filter(|look| look.at.elapsed() < STALE_TIME) else {
        return (UNAVAILABLE, "the daemon is starting, or stuck\n".into());
    };
    let why = status
        .detached_because
        .as_deref()
        .unwrap_or("it is not attached");
    match path {
        "/metrics" => match page::render(status) {
            Ok(page) => ("200 OK", page),
            Err(error) => ("500 Internal Server Error", format!("{error}\n")),
        },
        "/healthz" => ("200 OK", "running\n".into()),
        "/readyz" if status.attached && status.is_unguarded() => {
            (UNAVAILABLE, "the paper policy has no guard\n".into())
        }
        "/readyz" if status.attached => ("200 OK", "attached\n".into()),
        "/readyz" if status.brake.on => ("200 OK", format!("the brake protects alone: {why}\n")),
        "/readyz" if status.observing => ("200 OK", format!("only observing: {why}\n")),
        "/readyz" => (UNAVAILABLE, format!("{why}\n")),
        _ => (
            "404 Not Found",
            "try /metrics, /healthz or /readyz\n".into(),
        ),
    }
}

/// The service starts before the network does, so its address may be yet to come.
fn listen(address: SocketAddr, is_service: bool) -> io::Result<TcpListener> {
    match TcpListener::bind(address) {
        Err(error) if is_service && error.kind() == ErrorKind::AddrNotAvailable => {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_freebind_v4(true)?;
            socket.bind(&address.into())?;
            socket.listen(BACKLOG)?;
            let ip = address.ip();
            tracing::warn!(
                "this host does not have the address {ip}; metrics are served once it has"
            );
            Ok(socket.into())
        }
        bound => bound,
    }
}

impl Metrics {
    pub fn serve(address: SocketAddr) -> Result<Self> {
        let listener = listen(address, std::env::var_os("NOTIFY_SOCKET").is_some())
            .with_context(|| format!("cannot serve metrics on {address}"))?;
        listener.set_nonblocking(true)?;
        let (shared, listener) = (Arc::new(Latest::default()), Arc::new(listener));
        let (read, socket) = (shared.clone(), listener.clone());
        let serve = move || http::serve(&socket, |path| answer(path, latest(&read).as_deref()));
        let thread = std::thread::Builder::new().name("aegis-metrics".into());
        Ok(Self {
            shared,
            listener,
            thread: Some(thread.spawn(serve)?),
        })
    }

    /// Takes a new look, if one is due.
    pub fn update(&self, status: Status) {
        if latest(&self.shared).is_none_or(|look| look.at.elapsed() >= PERIOD) {
            let look = Look {
                at: Instant::now(),
                status,
            };
            *self.shared.lock().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(look));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn codes(age: Duration, status: Status) -> [&'static str; 3] {
        let look = Look {
            at: Instant::now() - age,
            status,
        };
        ["/metrics", "/healthz", "/readyz"].map(|path| &answer(path, Some(&look)).0[..3])
    }

    #[test]
    fn a_daemon_is_ready_while_it_does_what_its_mode_says_and_a_stuck_one_serves_nothing() {
        let attached = Status {
            attached: true,
            ..Status::default()
        };
        assert_eq!(codes(Duration::ZERO, attached.clone()), ["200"; 3]);
        assert_eq!(
            codes(
                Duration::ZERO,
                Status {
                    observing: true,
                    ..Status::default()
                }
            ),
            ["200"; 3]
        );
        assert_eq!(
            codes(Duration::ZERO, Status::default()),
            ["200", "200", "503"]
        );
        assert_eq!(codes(STALE_TIME, attached.clone()), ["503"; 3]);
        let paper = Status {
            policy: Some("paper".into()),
            ..attached
        };
        assert_eq!(codes(Duration::ZERO, paper), ["200", "200", "503"]);
        let mut braking = Status::default();
        braking.brake.on = true;
        assert_eq!(codes(Duration::ZERO, braking), ["200"; 3]);
    }

    #[test]
    fn its_address_is_free_once_it_has_been_dropped() {
        let first = Metrics::serve("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = first.listener.local_addr().unwrap();
        assert!(Metrics::serve(address).is_err());
        drop(first);
        Metrics::serve(address).unwrap();
    }

    #[test]
    fn only_a_service_listens_at_an_address_that_the_host_lacks() {
        let absent = "203.0.113.7:0".parse().unwrap();
        assert!(listen(absent, true).is_ok());
        assert_eq!(
            listen(absent, false).unwrap_err().kind(),
            ErrorKind::AddrNotAvailable
        );
    }
}
