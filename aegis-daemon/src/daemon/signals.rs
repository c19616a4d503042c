//! The signals that the daemon acts on.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

/// How the daemon is to stop.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    /// Nothing is left attached.
    ForGood,
    /// The brake goes on, for the next daemon to take over.
    ToRestart,
}

/// What a signal asks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Stop(Stop),
    Reload,
}

/// A stream for each signal, which is readable once that has come.
pub struct Signals(Vec<(Signal, UnixStream)>);

impl Signals {
    pub fn catch() -> io::Result<Self> {
        // Whatever restarts a service or replaces a pod sends SIGTERM.
        let meanings = [
            (Signal::Stop(Stop::ForGood), &[SIGINT, SIGQUIT][..]),
            (Signal::Stop(Stop::ToRestart), &[SIGTERM]),
            (Signal::Reload, &[SIGHUP]),
        ];
        let catch = |(meaning, numbers): (Signal, &[i32])| {
            let (reader, writer) = UnixStream::pair()?;
            for &number in numbers {
                signal_hook::low_level::pipe::register(number, writer.try_clone()?)?;
            }
            Ok((meaning, reader))
        };
        let streams: io::Result<_> = meanings.into_iter().map(catch).collect();
        streams.map(Self)
    }

    pub fn streams(&self) -> impl Iterator<Item = (Signal, BorrowedFd<'_>)> {
        let streams = self.0.iter();
        streams.map(|(meaning, stream)| (*meaning, stream.as_fd()))
    }

    /// For a signal whose stream is readable. Several that have come count as one.
    pub fn take(&mut self, signal: Signal) -> io::Result<()> {
        let mut streams = self.0.iter_mut().filter(|(meaning, _)| *meaning == signal);
        streams.try_for_each(|(_, stream)| stream.read(&mut [0; 64]).map(drop))
    }
}
