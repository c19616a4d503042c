//! Finds the installed `aegis`.

use std::env;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const USUAL_FOLDERS: [&str; 4] = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin"];

/// Where to look, in order: beside a file that shipped with it, on the path, and the usual places.
pub fn folders(sibling: Option<&Path>) -> Vec<PathBuf> {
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

/// The first `aegis` in these folders. It will run as root, so one that any user could have put
/// there does not count.
pub fn find(folders: &[PathBuf]) -> Option<PathBuf> {
    let is_safe = |path: &Path| fs::metadata(path).ok().filter(|it| it.mode() & 0o002 == 0);
    let mut programs = folders
        .iter()
        .filter(|folder| is_safe(folder).is_some())
        .map(|folder| folder.join("aegis"));
    programs.find(|path| is_safe(path).is_some_and(|it| it.is_file() && it.mode() & 0o111 != 0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    #[test]
    fn a_program_that_anyone_could_have_written_is_passed_over() {
        let root = tempfile::tempdir().unwrap();
        let modes = [
            (0o1777, 0o755),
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
        assert_eq!(find(&folders), Some(folders[3].join("aegis")));
        assert_eq!(find(&folders[..3]), None);
    }

    #[test]
    fn the_search_starts_beside_the_sibling_and_never_in_the_current_folder() {
        let sibling = env::current_exe().unwrap();
        let folders = folders(Some(&sibling));
        assert_eq!(folders[0], sibling.parent().unwrap());
        assert!(folders.iter().all(|folder| folder.is_absolute()));
    }
}
