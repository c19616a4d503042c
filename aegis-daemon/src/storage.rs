//! Writes the files that Aegis keeps.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// Where models, the calibration and the like are kept.
pub const STATE_DIR: &str = "/var/lib/aegis";

/// A reader sees the old file or the new one, even after a crash. An error names the file.
/// To write in [`STATE_DIR`] takes `CAP_SYS_ADMIN`.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let write = || {
        let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
        let folder = folder.unwrap_or(Path::new("."));
        let is_state = folder.starts_with(STATE_DIR);
        if is_state {
            fs::create_dir_all(folder)?;
        }
        let mut file = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o644))
            .tempfile_in(folder)?;
        file.write_all(bytes)?;
        if is_state {
            crate::trust::mark(file.as_file(), path, bytes)?;
        }
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot write {}: {error}", path.display()),
        )
    })
}
