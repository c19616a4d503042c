//! Programs that Debian does not package. Their tests are opt-in: you bring the program.

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};

/// A program that an environment variable may name.
#[derive(Clone, Copy, Debug)]
pub struct Outside {
    /// The guest has a copy of its folder at `/job/<name>`.
    pub name: &'static str,
    /// Names its folder.
    pub variable: &'static str,
    /// A file that the folder must have.
    proof: &'static str,
    /// The Debian packages that it needs at run time.
    pub packages: &'static [&'static str],
}

pub const FALCO: Outside = Outside {
    name: "falco",
    variable: "AEGIS_TEST_FALCO",
    proof: "usr/bin/falco",
    packages: &[],
};

pub const EAUDIT: Outside = Outside {
    name: "eaudit",
    variable: "AEGIS_TEST_EAUDIT",
    proof: "ecapd.so",
    packages: &["python3-bpfcc", "linux-headers-cloud-amd64"],
};

pub const TETRAGON: Outside = Outside {
    name: "tetragon",
    variable: "AEGIS_TEST_TETRAGON",
    proof: "tetragon",
    packages: &[],
};

pub const LAVD: Outside = Outside {
    name: "lavd",
    variable: "AEGIS_TEST_LAVD",
    proof: "scx_lavd",
    packages: &[],
};

pub const KUBERNETES: Outside = Outside {
    name: "kubernetes",
    variable: "AEGIS_TEST_KUBERNETES",
    proof: "kube-apiserver",
    packages: &[
        "containerd",
        "crun",
        "runc",
        "golang-github-containers-common",
        "openssl",
    ],
};

impl Outside {
    /// Its folder, if one has been named.
    pub fn folder(&self) -> Result<Option<PathBuf>> {
        let Some(folder) = env::var_os(self.variable).map(PathBuf::from) else {
            return Ok(None);
        };
        ensure!(
            folder.join(self.proof).exists(),
            "{} names {}, which has no {}; see CONTRIBUTING.md",
            self.variable,
            folder.display(),
            self.proof
        );
        Ok(Some(folder))
    }
}

/// Those that have been named, with their folders.
pub fn named() -> Result<Vec<(Outside, PathBuf)>> {
    let with_folder = |outside: Outside| Ok(outside.folder()?.map(|folder| (outside, folder)));
    let all = [FALCO, EAUDIT, TETRAGON, LAVD, KUBERNETES]
        .into_iter()
        .map(with_folder);
    all.filter_map(Result::transpose).collect()
}
