//! A system logger: one task that serves a collector's output, and anyone else's messages.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

const MESSAGE_BYTES: usize = 32;

/// Copies its input to its output. For each message in a FIFO, it opens a file and writes to it.
pub fn log(fifo: &Path) -> Result<()> {
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut messages = File::options().read(true).write(true).open(fifo)?;
    let mut buffer = [0; 4096];
    loop {
        let mut sources =
            [&input, &messages].map(|file| PollFd::new(file.as_fd(), PollFlags::POLLIN));
        poll(&mut sources, PollTimeout::NONE)?;
        let [has_input, has_message] = sources.map(|source| source.any() == Some(true));
        if has_input {
            match input.read(&mut buffer)? {
                0 => return Ok(()),
                count => io::stdout().write_all(&buffer[..count])?,
            }
        }
        if has_message {
            let count = messages.read(&mut buffer[..MESSAGE_BYTES])?;
            File::create("/dev/null")?.write_all(&buffer[..count])?;
        }
    }
}
