//! Finds the installed `aegis`.

use std::env;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use aegis_feed::NotLaunched;

const USUAL_FOLDERS: [&str; 4] = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin"];

/// Which `aegis` to start.
#[derive(Clone, Debug)]
pub enum Program {
    /// This one.
    At(PathBuf),
    /// The installed one. The search begins beside this file, which shipped with it.
    Installed(Option<PathBuf>),
}

impl Program {
    pub(crate) fn path(&self) -> Result<PathBuf, NotLaunched> {
        let sibling = match self {
            Self::At(path) => return Ok(path.clone()),
            Self::Installed(sibling) => sibling.as_deref(),
        };
        let folders = folders(sibling);
        find(&folders, sibling).ok_or_else(|| {
            let names: Vec<_> = folders.iter().map(|it| it.to_string_lossy()).collect();
            NotLaunched::Impossible(format!(
                "Aegis is not running, and there is no `aegis` to start in {}; install it",
                names.join(", ")
            ))
        })
    }
}

/// Where to look, in order: beside a file that shipped with it, on the path, and the usual places.
fn folders(sibling: Option<&Path>) -> Vec<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let beside = sibling.and_then(|file| fs::canonicalize(file).ok()?.parent().map(PathBuf::from));
    let mut folders = Vec::new();
    for folder in beside
        .into_iter()
        .chain(env::split_paths(&path))
        .chain(USUAL_FOLDERS.map(PathBuf::from))
    {
        if folder.is_absolute() && !folders.contains(&folder) {
            folders.push(folder);
        }
    }
    folders
}

/// Whether only root, or whoever could replace our own code anyway, can change a file or folder.
fn is_safe(path: &Path, ours: Option<&Metadata>) -> bool {
    fs::metadata(path).is_ok_and(|it| {
        let is_trusted = |id: fn(&Metadata) -> u32| id(&it) == 0 || Some(id(&it)) == ours.map(id);
        // In a sticky folder, nobody can replace what is another's.
        let is_sticky = it.is_dir() && it.mode() & 0o1000 != 0;
        let strangers = if is_trusted(Metadata::gid) {
            0o002
        } else {
            0o022
        };
        is_trusted(Metadata::uid) && (is_sticky || it.mode() & strangers == 0)
    })
}

/// The first `aegis` in these folders that no other user could have put there: it will run as root.
fn find(folders: &[PathBuf], sibling: Option<&Path>) -> Option<PathBuf> {
    let ours = sibling.and_then(|file| fs::metadata(file).ok());
    let is_safe_throughout =
        |path: &Path| path.ancestors().all(|part| is_safe(part, ours.as_ref()));
    let is_program =
        |path: &Path| fs::metadata(path).is_ok_and(|it| it.is_file() && it.mode() & 0o111 != 0);
    let programs = folders.iter().map(|folder| folder.join("aegis"));
    // A link that a user has made could lead to any of root's programs.
    let is_own_link = |path: &PathBuf| {
        fs::symlink_metadata(path).is_ok_and(|link| {
            link.uid() == 0 || Some(link.uid()) == ours.as_ref().map(Metadata::uid)
        })
    };
    programs
        .filter(|path| is_own_link(path) && is_safe_throughout(path))
        .filter_map(|path| fs::canonicalize(path).ok())
        .find(|path| is_program(path) && is_safe_throughout(path))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    #[test]
    fn a_program_that_another_user_could_have_written_is_passed_over() {
        let root = tempfile::tempdir().unwrap();
        let modes = [
            (0o777, 0o755),
            (0o755, 0o757),
            (0o755, 0o644),
            (0o755, 0o755),
        ];
        let folders = modes.map(|(folder_mode, file_mode)| {
            let folder = root.path().join(format!("{folder_mode:o}-{file_mode:o}"));
            fs::create_dir(&folder).unwrap();
            fs::write(folder.join("aegis"), "").unwrap();
            fs::set_permissions(folder.join("aegis"), fs::Permissions::from_mode(file_mode))
                .unwrap();
            fs::set_permissions(&folder, fs::Permissions::from_mode(folder_mode)).unwrap();
            folder
        });
        let sibling = Some(root.path());
        assert_eq!(
            find(&folders, sibling),
            folders[3].join("aegis").canonicalize().ok()
        );
        assert_eq!(find(&folders[..3], sibling), None);
        // Root gives it away. Anyone else is a stranger already, with no sibling to vouch for them.
        let _ = std::os::unix::fs::chown(&folders[3], Some(65534), None);
        assert_eq!(find(&folders, None), None);
    }

    #[test]
    fn the_search_starts_beside_the_sibling_and_never_in_the_current_folder() {
        let sibling = env::current_exe().unwrap();
        let folders = folders(Some(&sibling));
        assert_eq!(folders[0], sibling.parent().unwrap());
        assert!(folders.iter().all(|folder| folder.is_absolute()));
    }
}
