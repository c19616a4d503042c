//! The files and the server that the attack needs, and proof that it really happened.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, anyhow, ensure};
use tiny_http::{Method, Response, Server};

use super::graph::SERVER;
use crate::{Child, NOBODY};

const DIRECTORY: &str = "/tmp/demo";
const SCRIPT: &str = "/tmp/attack.sh";
const PAYLOAD: &str = "echo 'this script was replaced'\n";

fn secret(number: u32) -> String {
    format!("secret number {number}\n")
}

/// A server on the guest's loopback.
pub struct Scene(Server);

impl Scene {
    pub fn new() -> Result<Self> {
        crate::in_guest()?;
        fs::write(SCRIPT, include_str!("attack.sh"))?;
        fs::set_permissions(SCRIPT, fs::Permissions::from_mode(0o755))?;
        Server::http(SERVER)
            .map(Self)
            .map_err(|error| anyhow!(error))
    }

    /// Puts the files as they are before the attack.
    pub fn reset(&self) -> Result<()> {
        let directory = Path::new(DIRECTORY);
        if directory.exists() {
            fs::remove_dir_all(directory)?;
        }
        fs::create_dir_all(directory.join("secret"))?;
        for number in 1..=4 {
            fs::write(
                directory.join(format!("secret/file{number}")),
                secret(number),
            )?;
        }
        fs::write(directory.join("maintenance.sh"), "echo 'all is well'\n")?;
        for path in [directory, &directory.join("maintenance.sh")] {
            chown(path, Some(NOBODY), None)?;
        }
        Ok(())
    }

    /// Serves until it is unblocked, and returns what was uploaded.
    fn serve(&self) -> Result<String> {
        let mut uploaded = String::new();
        for mut request in self.0.incoming_requests() {
            if request.method() == &Method::Put {
                request.as_reader().read_to_string(&mut uploaded)?;
            }
            request.respond(Response::from_string(PAYLOAD))?;
        }
        Ok(uploaded)
    }

    /// Runs the attack as an unprivileged user, and fails unless it succeeds.
    pub fn attack(&self) -> Result<()> {
        let uploaded = std::thread::scope(|scope| {
            let server = scope.spawn(|| self.serve());
            let mut script = Command::new(SCRIPT);
            let finished =
                Child::spawn(script.uid(NOBODY).gid(NOBODY)).and_then(|mut script| script.finish());
            self.0.unblock();
            finished.and(server.join().map_err(|_| anyhow!("the server panicked"))?)
        })?;
        ensure!(
            (1..=4).all(|number| uploaded.contains(&secret(number))),
            "the secrets were not uploaded"
        );
        let script = fs::read_to_string(Path::new(DIRECTORY).join("maintenance.sh"))?;
        ensure!(script == PAYLOAD, "the script was not overwritten");
        Ok(())
    }
}
