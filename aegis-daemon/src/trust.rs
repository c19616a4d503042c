//! Tells the files that were written with `CAP_SYS_ADMIN` from those that any root can write.
//!
//! Only that capability sets an extended attribute in the `trusted` namespace. A file's *mark* is such an
//! attribute, with a hash of its name and its contents, so the mark does not survive an edit or a renaming.
//! Marks are required once the folder of Aegis's state has one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use xattr::FileExt;

use crate::storage::STATE_DIR;

const ATTRIBUTE: &str = "trusted.aegis";
/// Far more than the switch's file or a model has. No more than this is read.
const LARGEST_FILE_BYTES: u64 = 1 << 20;

fn mark_for(path: &Path, contents: &[u8]) -> Vec<u8> {
    let name = path.as_os_str().as_encoded_bytes();
    let hash = Sha256::new().chain_update(name).chain_update([0]);
    hash.chain_update(contents).finalize().to_vec()
}

/// Marks a file that has these contents, and will have this name. Where no file can have a mark, none needs one.
pub fn mark(file: &File, path: &Path, contents: &[u8]) -> io::Result<()> {
    match file.set_xattr(ATTRIBUTE, &mark_for(path, contents)) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
        marked => marked,
    }
}

/// It does not wait for the other end of a FIFO.
fn open_and_read(path: &Path) -> io::Result<(File, Vec<u8>)> {
    let (mut options, mut contents) = (File::options(), Vec::new());
    let file = options
        .read(true)
        .custom_flags(nix::libc::O_NONBLOCK)
        .open(path)?;
    (&file)
        .take(LARGEST_FILE_BYTES)
        .read_to_end(&mut contents)?;
    Ok((file, contents))
}

/// Whether a file needs a mark. To a process without `CAP_SYS_ADMIN`, which can see none, it does not.
pub fn is_required() -> bool {
    matches!(xattr::get_deref(STATE_DIR, ATTRIBUTE), Ok(Some(_)))
}

/// The contents of a file that has its mark, or needs none.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let name = path.display();
    let (file, contents) = open_and_read(path).with_context(|| format!("cannot read {name}"))?;
    let found = file.get_xattr(ATTRIBUTE).ok().flatten();
    ensure!(
        found == Some(mark_for(path, &contents)) || !is_required(),
        "{name} was not written by an `aegis` that had CAP_SYS_ADMIN"
    );
    Ok(contents)
}

/// From now on a file needs a mark. Those that were stored before that get theirs.
pub fn require_marks(stored: impl IntoIterator<Item = PathBuf>) -> Result<()> {
    if is_required() {
        return Ok(());
    }
    for path in stored {
        match open_and_read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            opened => opened.and_then(|(file, contents)| mark(&file, &path, &contents)),
        }
        .with_context(|| format!("cannot mark {}", path.display()))?;
    }
    fs::create_dir_all(STATE_DIR)
        .and_then(|()| xattr::set_deref(STATE_DIR, ATTRIBUTE, b"1"))
        .with_context(|| format!("cannot set an extended attribute on {STATE_DIR}"))
}
