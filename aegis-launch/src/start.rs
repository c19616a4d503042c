//! Runs the daemon apart from the collector, and hears how it has started.
//!
//! The daemon answers with one line on its standard output: that it is ready, or why it cannot run.
//! Until then it shares the collector's standard error.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::libc;
use nix::sys::signal::SigSet;
use nix::unistd::{ForkResult, fork, setsid};

use aegis_feed::NotLaunched;
use aegis_feed::text::printable;

const READY: &str = "ready";
const PATIENCE: Duration = Duration::from_secs(60);
const LONGEST_ANSWER_BYTES: u64 = 4096;

/// Leaves the collector: its signals, its terminal, its descriptors, and its duty to reap us.
fn detach() -> io::Result<()> {
    SigSet::empty().thread_set_mask()?;
    // SAFETY: takes no pointer, and closes nothing before the exec.
    unsafe {
        libc::syscall(
            libc::SYS_close_range,
            3,
            u32::MAX,
            libc::CLOSE_RANGE_CLOEXEC,
        )
    };
    // SAFETY: this is a new child with one thread. One of the two execs, and the other exits.
    if let ForkResult::Parent { .. } = unsafe { fork() }? {
        // SAFETY: ends the process at once, and runs none of the collector's exit handlers.
        unsafe { libc::_exit(0) }
    }
    // After the fork, since the daemon raises only a session that it leads.
    setsid()?;
    Ok(())
}

fn ask(program: &Path) -> io::Result<String> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_read_timeout(Some(PATIENCE))?;
    let mut command = Command::new(program);
    command
        .args(["run", "--on-demand"])
        .env_clear()
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(OwnedFd::from(theirs));
    // SAFETY: `detach` makes only system calls that are async-signal-safe, and allocates nothing.
    let mut go_between = unsafe { command.pre_exec(detach) }.spawn()?;
    drop(command);
    // This fails where the collector ignores SIGCHLD, and then there is nothing to reap.
    let _ = go_between.wait();

    let mut line = Vec::new();
    match BufReader::new(ours.take(LONGEST_ANSWER_BYTES)).read_until(b'\n', &mut line) {
        Ok(0) => Err(io::Error::other(
            "it exited without a word; run `aegis doctor`",
        )),
        Ok(_) => Ok(printable(String::from_utf8_lossy(&line).trim())),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(io::Error::other(format!(
            "it was not ready within {PATIENCE:?}"
        ))),
        Err(error) => Err(error),
    }
}

/// Returns once the daemon is serving.
pub fn launch(program: &Path) -> Result<(), NotLaunched> {
    match ask(program) {
        Ok(line) if line == READY => Ok(()),
        Ok(reason) => Err(NotLaunched::Exited(reason)),
        Err(error) => Err(NotLaunched::Impossible(format!(
            "cannot start {}: {error}",
            program.display()
        ))),
    }
}

/// The daemon's side: says that it is ready, or why it cannot run.
pub fn answer(outcome: Result<(), &str>) {
    // Whoever asked may have given up.
    let _ = writeln!(
        io::stdout(),
        "{}",
        printable(outcome.err().unwrap_or(READY))
    );
    // The collector's output may block, and its reader waits for every writer to close it.
    let _ = File::options()
        .write(true)
        .open("/dev/null")
        .map(nix::unistd::dup2_stderr);
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    fn launch_script(body: &str) -> Result<(), String> {
        let folder = tempfile::tempdir().unwrap();
        let (text, program) = (folder.path().join("text"), folder.path().join("aegis"));
        fs::write(&text, format!("#!/bin/sh\n{body}\n")).unwrap();
        // Written by another process, so that no sibling test's fork holds it open for writing.
        assert!(
            Command::new("install")
                .args([&text, &program])
                .status()
                .unwrap()
                .success()
        );
        launch(&program).map_err(|error| error.to_string())
    }

    #[test]
    fn the_daemons_one_line_is_the_outcome() {
        assert_eq!(
            launch_script(r#"[ "$*" = "run --on-demand" ] && echo ready"#),
            Ok(())
        );
        assert_eq!(
            launch_script(r"printf 'no \033; cure\nmore'").unwrap_err(),
            r"no \u{1b}; cure"
        );
        assert!(
            launch_script("exit 1")
                .unwrap_err()
                .contains("aegis doctor")
        );
        let missing = launch(Path::new("/no/such/aegis")).unwrap_err().to_string();
        assert!(
            missing.contains("/no/such/aegis: No such file"),
            "{missing}"
        );
    }

    #[test]
    fn the_daemon_has_none_of_the_collectors_descriptors_and_is_not_its_child() {
        use std::os::fd::AsRawFd;
        let file = tempfile::tempfile().unwrap();
        let leaky = nix::fcntl::fcntl(&file, nix::fcntl::FcntlArg::F_DUPFD(200)).unwrap();
        assert!(leaky > file.as_raw_fd());
        let body = format!(
            "[ ! -e /proc/$$/fd/{leaky} ] && [ $PPID != {} ] && echo ready",
            std::process::id()
        );
        assert_eq!(launch_script(&body), Ok(()));
    }
}
