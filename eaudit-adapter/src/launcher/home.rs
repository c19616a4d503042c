//! Finds eAudit.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, anyhow};

const HOME: &str = "EAUDIT_HOME";
const USUAL_FOLDERS: [&str; 2] = ["/opt/eaudit", "/usr/local/lib/eaudit"];
/// The copies of this launcher that have handed over so far. Two would otherwise take turns for ever.
pub const LAUNCHERS: &str = "AEGIS_EAUDIT_LAUNCHERS";

fn paths_in(variable: &str) -> Vec<PathBuf> {
    let list = env::var_os(variable).unwrap_or_default();
    let paths = env::split_paths(&list);
    paths.filter(|path| path.is_absolute()).collect()
}

/// The real path of one of eAudit's programs. It may be linked from anywhere on the path.
fn find(program: &str, except: &[PathBuf]) -> Result<PathBuf> {
    let (folders, cure) = match env::var_os(HOME).filter(|home| !home.is_empty()) {
        Some(home) => (
            vec![home.into()],
            format!("{HOME} must name the folder where eAudit was built"),
        ),
        None => (
            [paths_in("PATH"), USUAL_FOLDERS.map(PathBuf::from).into()].concat(),
            format!("set {HOME} to the folder where eAudit was built"),
        ),
    };
    let mut found = folders
        .iter()
        .filter_map(|folder| fs::canonicalize(folder.join(program)).ok());
    found
        .find(|path| path.is_file() && !except.contains(path))
        .ok_or_else(|| {
            let names: Vec<_> = folders.iter().map(|it| it.to_string_lossy()).collect();
            anyhow!(
                "cannot find eAudit's `{program}` in {}; {cure}",
                names.join(", ")
            )
        })
}

/// The program that captures.
pub fn ecapd() -> Result<PathBuf> {
    find("ecapd", &[])
}

/// The program that prints a capture, and the value of [`LAUNCHERS`] to run it with.
pub fn own_eaudit() -> Result<(PathBuf, OsString)> {
    let mut launchers = paths_in(LAUNCHERS);
    launchers.push(env::current_exe()?);
    Ok((
        find("eaudit", &launchers)?,
        env::join_paths(launchers).unwrap_or_default(),
    ))
}
