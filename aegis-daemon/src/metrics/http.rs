//! Answers GET requests on one thread.
//!
//! Anyone may connect, and the daemon's threads go ahead of other tasks. So the connections, their
//! time and their rate are all bounded, which servers that start a thread for each do not offer.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8192;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// Each round takes one connection at most.
const ROUND_PAUSE: Duration = Duration::from_millis(10);

/// A status line without its version, and a body.
pub type Response = (&'static str, String);

struct Connection {
    stream: TcpStream,
    since: Instant,
    request: Vec<u8>,
    /// What is left to send, once the request is whole.
    response: Option<VecDeque<u8>>,
}

/// `None` while the request is not whole.
fn respond(bytes: &[u8], get: impl Fn(&str) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let (status, body) = match (request.parse(bytes), request.method, request.path) {
        (Ok(httparse::Status::Partial), ..) if bytes.len() < MAX_REQUEST_BYTES => return None,
        (Ok(httparse::Status::Complete(_)), Some("GET" | "HEAD"), Some(target)) => {
            get(target.split('?').next().unwrap_or(target))
        }
        (Ok(httparse::Status::Complete(_)), ..) => ("501 Not Implemented", "use GET\n".into()),
        _ => (
            "400 Bad Request",
            "send an HTTP/1 request of at most 8 KiB\n".into(),
        ),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         X-Content-Type-Options: nosniff\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Some(
        (head
            + if request.method == Some("HEAD") {
                ""
            } else {
                &body
            })
        .into_bytes(),
    )
}

impl Connection {
    /// Returns whether there is more to do.
    fn advance(&mut self, get: impl Fn(&str) -> Response) -> io::Result<bool> {
        if self.response.is_none() {
            let mut bytes = [0; MAX_REQUEST_BYTES];
            match self.stream.read(&mut bytes)? {
                0 => return Ok(false),
                count => self.request.extend(&bytes[..count]),
            }
            self.response = respond(&self.request, get).map(Into::into);
        }
        let Some(response) = &mut self.response else {
            return Ok(true);
        };
        let count = self.stream.write(response.make_contiguous())?;
        response.drain(..count);
        Ok(!response.is_empty())
    }
}

/// Returns once the listener has been shut down. It must not block.
pub fn serve(listener: &TcpListener, get: impl Fn(&str) -> Response) {
    let mut connections: VecDeque<Connection> = VecDeque::new();
    loop {
        let awaited = |one: &Connection| match one.response {
            Some(_) => PollFlags::POLLOUT,
            None => PollFlags::POLLIN,
        };
        let mut fds: Vec<_> = connections
            .iter()
            .map(|one| PollFd::new(one.stream.as_fd(), awaited(one)))
            .collect();
        fds.push(PollFd::new(listener.as_fd(), PollFlags::POLLIN));
        let _ = poll(
            &mut fds,
            PollTimeout::from(connections.front().map(|_| 1000u16)),
        );
        let listening = fds.last().and_then(PollFd::revents);
        if listening.is_some_and(|events| events.contains(PollFlags::POLLHUP)) {
            return;
        }
        let ready: Vec<bool> = fds.iter().map(|fd| fd.any().unwrap_or(true)).collect();
        let mut ready = ready.into_iter();
        connections.retain_mut(|one| {
            let goes_on = ready.next() != Some(true)
                || one
                    .advance(&get)
                    .unwrap_or_else(|error| error.kind() == ErrorKind::WouldBlock);
            goes_on && one.since.elapsed() < CONNECTION_TIME
        });
        if let Ok((stream, _)) = listener.accept()
            && stream.set_nonblocking(true).is_ok()
        {
            connections.drain(..connections.len().saturating_sub(MAX_CONNECTIONS - 1));
            connections.push_back(Connection {
                stream,
                since: Instant::now(),
                request: Vec::new(),
                response: None,
            });
        }
        std::thread::sleep(ROUND_PAUSE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn echo(path: &str) -> Response {
        ("200 OK", path.into())
    }

    #[test]
    fn silent_clients_are_closed_to_make_room_and_delay_nobody() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || serve(&listener, echo));
        let mut clients: Vec<_> = (0..=MAX_CONNECTIONS)
            .map(|_| TcpStream::connect(address).unwrap())
            .collect();
        let mut last = clients.pop().unwrap();
        last.write_all(b"GET /a?b HTTP/1.1\r\n\r\n").unwrap();
        assert!(io::read_to_string(last).unwrap().ends_with("\r\n\r\n/a"));
        assert_eq!(io::read_to_string(&clients[0]).unwrap(), "");
    }

    proptest! {
        #[test]
        fn any_request_has_an_answer_once_it_reaches_the_limit(
            start in "(GET|POST|HEAD)? ?/?[a-z]{0,3} ?(HTTP/1.1\r\n)?(a: b)?", filler: u8,
        ) {
            let mut bytes = start.into_bytes();
            bytes.resize(MAX_REQUEST_BYTES, filler);
            prop_assert!(respond(&bytes, echo).unwrap().starts_with(b"HTTP/1.1 "));
        }
    }
}
