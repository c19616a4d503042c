//! Finds collectors, on a thread of its own: reading another process's `/proc` entries can block.

mod publishers;
mod search;

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};

use aegis_feed::{Adapter, Registered};
use anyhow::{Context, Result};

use crate::feeds::{Candidate, Origin};
use search::Searcher;

/// A feed that the daemon has made for a publisher.
pub struct Granted {
    pub registered: Registered,
    /// It can be upgraded for as long as the feed lasts.
    pub lifetime: Weak<()>,
}

/// What the search tells the daemon.
pub enum Message {
    /// A collector with a live feed, known or not.
    Found(Candidate),
    /// A publisher wants a feed. The answer is `None` if the collector has brought its own.
    Publish(Candidate, Sender<Result<Option<Granted>>>),
    /// A publisher has let go of its feed.
    Withdrawn(Origin),
}

/// What the daemon tells the search.
enum Hint {
    Search,
    Adapters(Vec<Box<dyn Adapter>>),
}

/// The search's end of the way to the daemon.
#[derive(Clone)]
struct Outbox {
    messages: Sender<Message>,
    /// A byte for each message, so that the daemon can poll for it.
    signal: Arc<PipeWriter>,
}

impl Outbox {
    /// Returns whether the daemon is still there.
    fn send(&self, message: Message) -> bool {
        self.messages.send(message).is_ok() && (&*self.signal).write_all(&[0]).is_ok()
    }
}

/// The daemon's end of the search. The thread stops when this is dropped.
pub struct Discovery {
    messages: Receiver<Message>,
    signal: PipeReader,
    hints: Sender<Hint>,
}

impl Discovery {
    /// It looks first at the `expected` processes: a search of them all is slow beside a flood.
    pub fn start(adapters: Vec<Box<dyn Adapter>>, expected: Vec<u32>) -> io::Result<Self> {
        let (signal, writer) = io::pipe()?;
        let ((sender, messages), (hints, hinted)) = (mpsc::channel(), mpsc::channel());
        let outbox = Outbox {
            messages: sender,
            signal: writer.into(),
        };
        std::thread::Builder::new()
            .name("aegis-discover".into())
            .spawn(move || Searcher::new(adapters, expected).run(&outbox, &hinted))?;
        Ok(Self {
            messages,
            signal,
            hints,
        })
    }

    /// Call it only when this is readable.
    pub fn take(&mut self) -> Result<Message> {
        self.signal
            .read_exact(&mut [0])
            .context("discovery has stopped")?;
        self.messages.recv().context("discovery has stopped")
    }

    /// Searches again soon. A collector that has just gone may have left its rings to a child.
    pub fn hint(&self) {
        // A thread that has stopped is noticed in `take`.
        let _ = self.hints.send(Hint::Search);
    }

    /// Searches with these from now on. A collector that has been found keeps its feed.
    pub fn replace_adapters(&self, adapters: Vec<Box<dyn Adapter>>) {
        let _ = self.hints.send(Hint::Adapters(adapters));
    }
}

impl AsFd for Discovery {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signal.as_fd()
    }
}
