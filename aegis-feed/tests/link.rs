//! A link, against a daemon that the test plays.

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::thread;

use aegis_feed::protocol::{self, Reply, Request};
use aegis_feed::status::{FeedStatus, Status};
use aegis_feed::{Descriptors, Link, Offer, Registration, Source, transport};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};

fn listen(path: &Path) -> UnixListener {
    let flags = SockFlag::SOCK_CLOEXEC;
    let fd = socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None).unwrap();
    socket::bind(fd.as_raw_fd(), &UnixAddr::new(path).unwrap()).unwrap();
    socket::listen(&fd, Backlog::new(4).unwrap()).unwrap();
    fd.into()
}

fn offer() -> Offer {
    let source = Source::Live {
        counters: Default::default(),
    };
    Offer {
        registration: Registration::new("ours", source),
        descriptors: Descriptors::default(),
    }
}

fn serve(client: &UnixStream, answer: impl Fn(Request) -> Reply) {
    let request = transport::receive(client.as_fd(), 4096).unwrap().unwrap();
    let reply = answer(protocol::decode(&request.bytes).unwrap());
    transport::send(client.as_fd(), &protocol::encode(&reply).unwrap(), &[]).unwrap();
}

/// Answers so many requests, and exits.
fn daemon(path: &Path, requests: usize) -> thread::JoinHandle<()> {
    let (listener, path) = (listen(path), path.to_owned());
    let feeds = ["theirs", "ours"].map(|name| FeedStatus {
        name: name.into(),
        pin: format!("/{name}"),
        ..FeedStatus::default()
    });
    thread::spawn(move || {
        let client = listener.accept().unwrap().0;
        for _ in 0..requests {
            serve(&client, |request| match request {
                Request::Register { .. } => Reply::Registered {
                    pin: "/ours".into(),
                },
                _ => Reply::Status(Box::new(Status {
                    feeds: feeds.to_vec(),
                    ..Status::default()
                })),
            });
        }
        std::fs::remove_file(path).unwrap();
    })
}

#[test]
fn a_daemon_that_starts_or_restarts_later_gets_the_feed() {
    let folder = tempfile::tempdir().unwrap();
    let (path, offer) = (folder.path().join("socket"), offer());
    let mut link = Link::new(&path);
    assert!(
        link.open(Some(&offer), None)
            .unwrap_err()
            .contains("not running")
    );
    for _ in 0..2 {
        let daemon = daemon(&path, 4);
        assert!(link.keep(None).unwrap().is_none());
        for is_first in [true, false] {
            let report = link.keep(Some(&offer)).unwrap().unwrap();
            assert_eq!(
                (report.feed.name.as_str(), report.is_first),
                ("ours", is_first)
            );
        }
        daemon.join().unwrap();
        assert!(link.keep(Some(&offer)).unwrap_err().contains("has stopped"));
    }
}

#[test]
fn a_daemon_that_refuses_is_not_asked_again_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let (path, offer) = (folder.path().join("socket"), offer());
    let (listener, mut link) = (listen(&path), Link::new(&path));
    thread::scope(|scope| {
        scope.spawn(|| {
            serve(&listener.accept().unwrap().0, |_| {
                Reply::refusal("no sched_ext")
            })
        });
        assert!(
            link.open(Some(&offer), None)
                .unwrap_err()
                .contains("no sched_ext")
        );
    });
    assert!(
        link.keep(Some(&offer))
            .unwrap_err()
            .contains("no sched_ext")
    );
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
fn a_link_that_waits_for_a_stuck_daemon_can_be_interrupted() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let (listener, mut link) = (listen(&path), Link::new(&path));
    let interrupter = link.interrupter();
    let waiter = thread::spawn(move || link.keep(None));
    let _stuck = listener.accept().unwrap();
    interrupter.interrupt();
    assert!(
        !waiter
            .join()
            .unwrap()
            .unwrap_err()
            .contains("did not answer")
    );
}
