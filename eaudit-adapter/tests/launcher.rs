//! What the launcher does without a daemon: finding eAudit, and handing over to it.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

const LAUNCHER: &str = env!("CARGO_BIN_EXE_eaudit");
const REPORT: &str =
    "#!/bin/sh\nprintf '%s|' \"${0##*/}\" \"$(pwd -P)\" \"$@\"; echo noise >&2; exit 7\n";

/// Written by another process, so that no sibling test's fork holds the program open for writing.
fn install(from: impl AsRef<Path>, to: impl AsRef<Path>) {
    let mut install = Command::new("install");
    assert!(
        install
            .arg("-D")
            .args([from.as_ref(), to.as_ref()])
            .status()
            .unwrap()
            .success()
    );
}

/// A folder with an eAudit in `home`, whose programs report how they were run.
fn world() -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join("report"), REPORT).unwrap();
    for program in ["home/eaudit", "home/ecapd"] {
        install(root.path().join("report"), root.path().join(program));
    }
    root
}

fn launch(root: &Path, variable: (&str, &str), arguments: &[&str]) -> (Output, String, String) {
    let root = root.canonicalize().unwrap();
    let name = root.to_str().unwrap();
    let mut command = Command::new(LAUNCHER);
    command
        .env_clear()
        .env(variable.0, variable.1.replace('@', name));
    let output = command.current_dir(&root).args(arguments).output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace(name, "@");
    let (out, err) = (text(&output.stdout), text(&output.stderr));
    (output, out, err)
}

#[test]
fn without_the_flag_it_is_eaudits_own_program() {
    let (output, out, err) = launch(
        world().path(),
        ("EAUDIT_HOME", "@/home"),
        &["-c", "a b", ""],
    );
    assert_eq!(
        (output.status.code(), &*out, &*err),
        (Some(7), "eaudit|@|-c|a b||", "noise\n")
    );
}

#[test]
fn other_copies_of_the_launcher_on_the_path_are_passed_over() {
    let root = world();
    for copy in ["a/eaudit", "b/eaudit"] {
        install(LAUNCHER, root.path().join(copy));
    }
    assert_eq!(
        launch(root.path(), ("PATH", "@/a:@/b:@/home"), &["-x"]).1,
        "eaudit|@|-x|"
    );
}

#[test]
fn help_comes_from_ecapd_in_its_own_folder_and_needs_no_daemon() {
    let root = world();
    fs::create_dir(root.path().join("bin")).unwrap();
    std::os::unix::fs::symlink("../home/ecapd", root.path().join("bin/ecapd")).unwrap();
    let (output, out, err) = launch(
        root.path(),
        ("PATH", "@/bin"),
        &["-c", "log", "--with-aegis", "-h"],
    );
    assert_eq!(
        (output.status.code(), &*out, &*err),
        (Some(7), "ecapd|@/home|-c|@/log|-h|", "noise\n")
    );
}

#[test]
fn a_missing_eaudit_is_reported_with_where_it_looked() {
    let root = world();
    let (output, out, err) = launch(root.path(), ("EAUDIT_HOME", "@/wrong"), &["--with-aegis"]);
    assert_eq!((output.status.code(), &*out), (Some(127), ""));
    assert!(
        err.contains("`ecapd` in @/wrong; EAUDIT_HOME must") && err.lines().count() == 1,
        "{err}"
    );
}
