//! Who is taken to read a consumer's output. In each test this process is the consumer.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use aegis_feed::host::pidfd_of;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::world::{CONSUMER, USUAL, World, wait_until};
use crate::Settings;

fn become_consumer(world: &mut World) {
    let this = pidfd_of(std::process::id()).unwrap();
    world.guard.set_role(this.as_fd(), CONSUMER).unwrap();
}

/// A program, which is killed when this is dropped.
struct Peer(Child);

impl Peer {
    fn start(words: &[&str], input: impl Into<Stdio>) -> Self {
        let mut command = Command::new(words[0]);
        Self(
            command
                .args(&words[1..])
                .stdin(input)
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    fn wait_until_asleep(&self) {
        let stat = format!("/proc/{}/stat", self.0.id());
        wait_until("it to sleep", || {
            fs::read_to_string(&stat).unwrap().contains(") S ")
        });
    }

    fn is_reader(&self, world: &World) -> bool {
        world.debt_of(self.0.id()).reader_until_ns > 0
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn tcp_pair() -> (OwnedFd, OwnedFd) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (accepted, _) = listener.accept().unwrap();
    for end in [&accepted, &near] {
        end.set_nodelay(true).unwrap();
    }
    (accepted.into(), near.into())
}

fn unix_connection() -> (OwnedFd, OwnedFd) {
    let folder = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(folder.path().join("socket")).unwrap();
    let near = UnixStream::connect(folder.path().join("socket")).unwrap();
    (listener.accept().unwrap().0.into(), near.into())
}

#[test]
fn a_task_that_a_write_to_a_pipe_or_a_socket_wakes_is_a_reader_if_the_write_is_a_consumers() {
    let (pipe, unix) = (io::pipe().unwrap(), UnixStream::pair().unwrap());
    for (far, near) in [
        (pipe.0.into(), pipe.1.into()),
        (unix.0.into(), unix.1.into()),
        tcp_pair(),
        unix_connection(),
    ] {
        let mut world = World::new(USUAL);
        let (peer, mut output) = (Peer::start(&["cat"], far), File::from(near));
        let mut is_reader_after_a_write = |world: &World| {
            peer.wait_until_asleep();
            output.write_all(b"alert").unwrap();
            peer.is_reader(world)
        };
        assert!(!is_reader_after_a_write(&world));
        become_consumer(&mut world);
        wait_until("a reader", || is_reader_after_a_write(&world));
    }
}

#[test]
fn a_client_that_a_consumer_answers_is_no_reader_until_the_consumer_waits_for_it() {
    let mut world = World::new(USUAL);
    become_consumer(&mut world);
    for connection in [tcp_pair, unix_connection] {
        let (accepted, connected) = connection();
        let (client, mut server) = (Peer::start(&["cat"], connected), File::from(accepted));
        for _ in 0..20 {
            client.wait_until_asleep();
            server.write_all(b"ok").unwrap();
        }
        assert!(!client.is_reader(&world));

        let (accepted, connected) = connection();
        let slow = ["bash", "-c", "while sleep 0.01; do read -rN 1000000; done"];
        let (client, mut server) = (Peer::start(&slow, connected), File::from(accepted));
        wait_until("a reader", || {
            server.write_all(&vec![b'a'; 1 << 20]).unwrap();
            client.is_reader(&world)
        });
    }
}

#[test]
fn a_reader_that_floods_waits_and_is_named() {
    let mut world = World::new(Settings {
        names_producers: false,
        ..USUAL
    });
    world.guard.lease.renew(Duration::from_secs(60));
    let mut reader = world.shell();
    become_consumer(&mut world);
    wait_until("a reader", || {
        reader.run(":");
        world.debt_of(reader.pid()).reader_until_ns > 0
    });
    reader.write(700);
    assert!(world.guard.brake_status().waits > 0);
    assert_eq!(world.named(), [reader.pid()]);
}

#[test]
fn a_task_that_makes_room_for_a_consumer_that_polls_is_a_reader() {
    let mut world = World::new(USUAL);
    let (far, mut near) = io::pipe().unwrap();
    let has_room = |near: &io::PipeWriter, timeout: PollTimeout| {
        poll(
            &mut [PollFd::new(near.as_fd(), PollFlags::POLLOUT)],
            timeout,
        ) == Ok(1)
    };
    // It never sleeps on the pipe, so no write wakes it.
    let peer = Peer::start(
        &["bash", "-c", "while sleep 0.05; do read -rN 4096; done"],
        far,
    );
    become_consumer(&mut world);
    wait_until("a reader", || {
        while has_room(&near, PollTimeout::ZERO) {
            near.write_all(&[b'a'; 4096]).unwrap();
        }
        has_room(&near, PollTimeout::MAX) && peer.is_reader(&world)
    });
}

#[test]
fn a_task_that_watches_a_consumers_log_file_is_no_reader() {
    let mut world = World::new(USUAL);
    let mut log = tempfile::NamedTempFile::new().unwrap();
    let peer = Peer::start(&["tail", "-f", log.path().to_str().unwrap()], Stdio::null());
    become_consumer(&mut world);
    for _ in 0..20 {
        peer.wait_until_asleep();
        log.write_all(b"alert\n").unwrap();
    }
    assert!(!peer.is_reader(&world));
}
