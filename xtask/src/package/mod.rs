//! Makes a .deb, an .rpm and a tarball, all of the same files.

pub mod images;
mod toolchain;

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{cargo, process, setup};
pub use toolchain::Arch;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What is built, and its folder below /usr.
const PROGRAMS: [(&str, &str); 3] = [
    ("aegis", "bin"),
    ("eaudit", "bin"),
    ("libaegis.so", "share/falco/plugins"),
];

/// What is taken from the checkout, and its place below /usr.
const FILES: &[(&str, &str)] = &[
    ("packaging/systemd", "lib/systemd/system"),
    (
        "packaging/scripts/unlink-falco.sh",
        "lib/aegis/unlink-falco",
    ),
    (
        "packaging/scripts/share-plugin.sh",
        "lib/aegis/share-plugin",
    ),
    ("packaging/falco", "share/aegis/falco"),
    ("packaging/grafana", "share/aegis/grafana"),
    (
        "packaging/prometheus/alerts.yaml",
        "share/aegis/prometheus/alerts.yaml",
    ),
    ("packaging/man/eaudit.1", "share/man/man1/eaudit.1"),
    ("README.md", "share/doc/aegis-sched/README.md"),
    ("CHANGELOG.md", "share/doc/aegis-sched/CHANGELOG.md"),
    ("LICENSE-APACHE", "share/doc/aegis-sched/LICENSE-APACHE"),
    ("LICENSE-MIT", "share/doc/aegis-sched/LICENSE-MIT"),
    ("docs", "share/doc/aegis-sched/docs"),
];

/// Where the packages are left.
pub fn folder() -> PathBuf {
    cargo::workspace().join("target/package")
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to.parent().context("no folder")?)?;
    process::run(Command::new("cp").arg("-rT").args([from, to]))
}

/// A file in `packaging`, with its blanks filled in. A package's scripts outlast its files.
fn filled(name: &str, arch: Arch, escape: fn(&str) -> String) -> Result<String> {
    let read = |name: &str| fs::read_to_string(cargo::workspace().join("packaging").join(name));
    let mut text = read(name)?
        .replace("@VERSION@", VERSION)
        .replace("@ARCH@", arch.debian_name());
    for script in ["installed", "removing", "removed"] {
        let body = read(&format!("scripts/{script}.sh"))?;
        text = text.replace(
            &format!("@{script}@"),
            &escape(body.trim_start_matches("#!/bin/sh\n")),
        );
    }
    Ok(text)
}

fn stage(arch: Arch, work: &Path, root: &Path) -> Result<()> {
    let (built, usr) = (
        toolchain::build(arch, work, &PROGRAMS.map(|(name, _)| name))?,
        root.join("usr"),
    );
    for (name, folder) in PROGRAMS {
        copy(&built.join(name), &usr.join(folder).join(name))?;
    }
    for (from, to) in FILES {
        copy(&cargo::workspace().join(from), &usr.join(to))?;
    }
    fs::create_dir_all(usr.join("share/sysdig/plugins"))?;
    symlink(
        "../../falco/plugins/libaegis.so",
        usr.join("share/sysdig/plugins/libaegis.so"),
    )?;
    let mut generate = match arch.name() == std::env::consts::ARCH {
        true => Command::new(built.join("aegis")),
        false => cargo::command(&["run", "--locked", "--bin=aegis", "--"]),
    };
    process::run(generate.arg("generate").arg(usr.join("share")))?;
    process::run(Command::new("gzip").arg("-9nr").arg(usr.join("share/man")))?;
    process::run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(root))
}

fn make_tarball(arch: Arch, root: &Path) -> Result<PathBuf> {
    let path = folder().join(format!(
        "aegis-{VERSION}-linux-{}.tar.gz",
        arch.debian_name()
    ));
    let mut tar = Command::new("tar");
    process::run(
        tar.args(["--sort=name", "--owner=0", "--group=0", "-czf"])
            .arg(&path)
            .arg("-C")
            .arg(root)
            .arg("usr"),
    )?;
    Ok(path)
}

fn make_rpm(arch: Arch, root: &Path) -> Result<PathBuf> {
    let (name, top) = (
        format!("aegis-sched-{VERSION}-1.{}.rpm", arch.name()),
        root.with_file_name("rpm"),
    );
    let spec = root.with_file_name("aegis.spec");
    fs::write(
        &spec,
        filled("rpm/aegis.spec", arch, |script| script.replace('%', "%%"))?,
    )?;
    let mut rpmbuild = Command::new("rpmbuild");
    rpmbuild
        .args([
            "-bb",
            "--quiet",
            "--target",
            &format!("{}-linux", arch.name()),
        ])
        .arg(spec);
    for (key, value) in [
        ("_topdir", &*top),
        ("_dbpath", &top),
        ("staged", root),
        ("_rpmdir", &folder()),
        ("_rpmfilename", Path::new(&name)),
    ] {
        rpmbuild.arg(format!("--define={key} {}", value.display()));
    }
    process::run(&mut rpmbuild).map(|()| folder().join(name))
}

fn make_deb(arch: Arch, root: &Path) -> Result<PathBuf> {
    let path = folder().join(format!("aegis-sched_{VERSION}_{}.deb", arch.debian_name()));
    let control = root.join("DEBIAN");
    fs::create_dir(&control)?;
    fs::set_permissions(&control, fs::Permissions::from_mode(0o755))?;
    for (name, mode) in [
        ("control", 0o644),
        ("postinst", 0o755),
        ("prerm", 0o755),
        ("postrm", 0o755),
    ] {
        fs::write(
            control.join(name),
            filled(&format!("deb/{name}"), arch, str::to_owned)?,
        )?;
        fs::set_permissions(control.join(name), fs::Permissions::from_mode(mode))?;
    }
    process::output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zxz", "--build"])
            .args([root, &path]),
    )?;
    Ok(path)
}

fn work_folder() -> Result<PathBuf> {
    let work = cargo::workspace().join("target/package-build");
    Ok(fs::create_dir_all(&work).map(|()| work)?)
}

/// `aegis`, `aegis-rig` and the guest's tests, for a machine.
pub fn test_programs(arch: Arch) -> Result<Vec<cargo::Program>> {
    let words = [
        "-paegis-cli",
        "-paegis-rig",
        "--all-features",
        "--bins",
        "--test=guest",
    ];
    cargo::built_by(toolchain::cargo_build(arch, &work_folder()?)?.args(words))
}

/// Replaces what is in [`folder`].
pub fn make(arches: &[Arch]) -> Result<()> {
    setup::packager()?;
    let work = work_folder()?;
    let empty = |path: PathBuf| -> Result<PathBuf> {
        if path.exists() {
            fs::remove_dir_all(&path)?;
        }
        Ok(fs::create_dir(&path).map(|()| path)?)
    };
    empty(folder())?;
    for &arch in arches {
        let root = empty(work.join("staged"))?.join("root");
        stage(arch, &work, &root)?;
        for make in [make_tarball, make_rpm, make_deb] {
            println!("Wrote {}", make(arch, &root)?.display());
        }
    }
    Ok(())
}
