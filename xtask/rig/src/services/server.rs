//! nginx and Redis, each with a client on a Unix socket.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::unistd::{Uid, chdir, chroot, setuid};
use tempfile::TempDir;

use crate::real_cores::spawn;
use crate::{Child, as_real_time, wait_for};

const NGINX_CONFIG: &str = "daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log off; keepalive_requests 1000000000; keepalive_timeout 1h;
    client_body_temp_path .; fastcgi_temp_path .; proxy_temp_path .; scgi_temp_path .; uwsgi_temp_path .;
    server { listen unix:socket; root .; }
}";
const PAGE_BYTES: usize = 612;

/// A program, and one exchange with it.
#[derive(Clone, Copy)]
pub struct Kind {
    pub name: &'static str,
    words: &'static str,
    request: &'static str,
    reply_end: &'static str,
}

pub const KINDS: [Kind; 2] = [
    Kind {
        name: "nginx",
        words: "/usr/sbin/nginx -p . -c nginx.conf -e stderr",
        request: "GET /page HTTP/1.1\r\nHost: localhost\r\n\r\n",
        reply_end: "the end",
    },
    Kind {
        name: "Redis",
        words: "/usr/bin/redis-server --port 0 --unixsocket socket --save  --loglevel warning",
        request: "INCR count\r\n",
        reply_end: "\r\n",
    },
];

/// How a server has kept up with a fixed rate.
#[derive(Clone, Copy)]
pub struct Served {
    /// Of the requests that were due.
    pub answered: f64,
    pub p50: Duration,
    pub p99: Duration,
}

pub struct Server {
    pub child: Child,
    kind: Kind,
    stream: UnixStream,
    _folder: TempDir,
}

impl Server {
    /// Runs the program that is in a tree, as a user.
    pub fn start(kind: Kind, tree: &Path, user: u32) -> Result<Self> {
        let folder = tempfile::tempdir_in(tree.join("tmp"))?;
        fs::set_permissions(&folder, PermissionsExt::from_mode(0o777))?;
        fs::write(folder.path().join("nginx.conf"), NGINX_CONFIG)?;
        let page = format!("{:PAGE_BYTES$}{}", "", kind.reply_end);
        fs::write(folder.path().join("page"), page)?;

        let words = Vec::from_iter(kind.words.split(' '));
        let mut command = Command::new(words[0]);
        let (tree, home) = (tree.to_owned(), folder.path().to_owned());
        let enter = move || {
            chdir(&home)?;
            chroot(&tree)?;
            Ok(setuid(Uid::from_raw(user))?)
        };
        // SAFETY: the closure makes three system calls, with paths that are short enough to need no allocation.
        unsafe { command.args(&words[1..]).env("LC_ALL", "C").pre_exec(enter) };
        let mut child = spawn(&mut command)?;
        let stream = wait_for(kind.name, || {
            ensure!(child.is_running()?, "it has ended: {}", child.output()?);
            Ok(UnixStream::connect(folder.path().join("socket")).ok())
        })?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self {
            child,
            kind,
            stream,
            _folder: folder,
        })
    }

    fn ask(&self) -> Result<()> {
        let (mut stream, mut reply, mut length) = (&self.stream, [0; 4096], 0);
        stream.write_all(self.kind.request.as_bytes())?;
        while !reply[..length].ends_with(self.kind.reply_end.as_bytes()) {
            let count = stream.read(&mut reply[length..])?;
            ensure!(count > 0, "{} has hung up", self.kind.name);
            length += count;
        }
        Ok(())
    }

    /// How many requests it answers in a time, one after another.
    pub fn answers_in(&self, time: Duration) -> Result<f64> {
        let (began, mut count) = (Instant::now(), 0.0);
        while began.elapsed() < time {
            self.ask()?;
            count += 1.0;
        }
        Ok(count)
    }

    /// A latency runs from when its request was due. One that is never sent has waited until the end.
    pub fn serve(&self, requests_per_s: f64, time: Duration) -> Result<Served> {
        let (began, mut latencies, mut answered) = (Instant::now(), Vec::new(), 0.0);
        for number in 0..(requests_per_s * time.as_secs_f64()).ceil() as u32 {
            let due = Duration::from_secs_f64(f64::from(number) / requests_per_s);
            if began.elapsed() < time {
                std::thread::sleep(due.saturating_sub(began.elapsed()));
                self.ask()?;
                answered += 1.0;
            }
            latencies.push(began.elapsed().saturating_sub(due));
        }
        latencies.sort();
        Ok(Served {
            answered: answered / latencies.len() as f64,
            p50: latencies[latencies.len() / 2],
            p99: latencies[latencies.len() * 99 / 100],
        })
    }
}

/// Has each server answer a real-time client of its own, at a rate.
pub fn serve_all<'a>(
    rates: impl Iterator<Item = (&'a Server, f64)>,
    time: Duration,
) -> Result<Vec<Served>> {
    std::thread::scope(|scope| {
        let clients = rates
            .map(|(server, rate)| scope.spawn(move || as_real_time(|| server.serve(rate, time))));
        let join = |client: std::thread::ScopedJoinHandle<'_, _>| {
            client
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        Vec::from_iter(clients).into_iter().map(join).collect()
    })
}
