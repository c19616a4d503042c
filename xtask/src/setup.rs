//! Installs what this machine lacks, after saying what that is.

use std::process::Command;

use anyhow::{Result, bail, ensure};

use crate::kernel::Kernel;
use crate::process;
use crate::tree::{Tools, Tree};

/// A Debian package, and a shell test for what it provides, however that was installed.
type Need = (&'static str, &'static str);

const TO_BUILD: &[Need] = &[
    (
        "clang-19",
        r#"for c in "$CLANG" clang $(seq -f clang-%g 17 30); do
             [ "$($c -dumpversion | cut -d. -f1)" -ge 17 ] && exit; done; false"#,
    ),
    ("gcc", "command -v cc"),
    ("make", "command -v make"),
    ("pkg-config", "command -v pkg-config"),
    ("libelf-dev", "test -e /usr/include/libelf.h"),
    ("zlib1g-dev", "test -e /usr/include/zlib.h"),
];

const TO_MAKE_A_TREE: &[Need] = &[
    ("mmdebstrap", "command -v mmdebstrap"),
    (
        "debian-archive-keyring",
        "ls /usr/share/keyrings/debian-archive-trixie-stable.*",
    ),
];

const TO_PACKAGE: &[Need] = &[
    ("clang-19", "command -v clang-19"),
    ("lld-19", "command -v ld.lld-19"),
    ("binutils", "command -v readelf"),
    ("rpm", "command -v rpmbuild"),
];

const TO_BUILD_IMAGES: &[Need] = &[
    ("buildah", "command -v buildah"),
    ("catatonit", "test -e /usr/bin/catatonit"),
];

const TO_BUILD_RIVALS: &[Need] = &[
    ("clang-19", "command -v clang-19"),
    (
        "libclang-19-dev",
        "test -e /usr/lib/llvm-19/lib/libclang.so",
    ),
    ("libseccomp-dev", "test -e /usr/include/seccomp.h"),
];

fn holds(test: &str) -> bool {
    process::output(Command::new("sh").args(["-c", test])).is_ok()
}

fn missing(needs: &[Need]) -> Vec<&'static str> {
    let lacking = needs.iter().filter(|(_, test)| !holds(test));
    lacking.map(|&(package, _)| package).collect()
}

fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

fn announce(packages: &[&str], stages: &[String]) {
    if !packages.is_empty() {
        println!(
            "To install on this machine, with apt: {}",
            packages.join(" ")
        );
    }
    for stage in stages {
        println!("To build once: {stage}");
    }
}

fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let list = packages.join(" ");
    if !holds("command -v apt-get") {
        bail!("this machine has no apt; install its equivalents of these Debian packages: {list}");
    }
    ensure!(
        is_root(),
        "installing needs root; run `sudo apt-get install {list}`"
    );
    let mut apt = Command::new("sh");
    // A repository that we do not need may be out of reach. The install says if it was one of ours.
    let script = format!("apt-get update; apt-get install -y --no-install-recommends {list}");
    apt.args(["-c", &script])
        .env("DEBIAN_FRONTEND", "noninteractive");
    process::step("Installing packages", apt)
}

/// Makes `cargo build` work.
pub fn host() -> Result<()> {
    let packages = missing(TO_BUILD);
    announce(&packages, &[]);
    install(&packages)
}

/// Makes `cargo xtask package` work.
pub fn packager() -> Result<()> {
    let packages = missing(&[TO_PACKAGE, TO_BUILD, TO_MAKE_A_TREE].concat());
    announce(&packages, &[]);
    install(&packages)
}

/// Makes the tests' container images build.
pub fn image_builder() -> Result<()> {
    let packages = missing(TO_BUILD_IMAGES);
    announce(&packages, &[]);
    install(&packages)
}

/// Makes the benchmark's other schedulers build.
pub fn rivals() -> Result<()> {
    let packages = missing(TO_BUILD_RIVALS);
    announce(&packages, &[]);
    install(&packages)
}

/// Makes `cargo build` work, and a guest with each of these kernels boot.
pub fn guest(kernels: &[Kernel]) -> Result<Tree> {
    guest_with(kernels, None)
}

/// The same, with more of Debian's packages in the guest.
pub fn guest_with(kernels: &[Kernel], tools: Option<Tools>) -> Result<Tree> {
    ensure!(
        std::env::consts::ARCH == "x86_64",
        "the guest is x86_64, and runs what this machine builds; use an x86_64 machine"
    );
    let mut tree = Tree::locate(kernels, tools)?;
    let mut packages = missing(TO_BUILD);
    if !tree.has_base() {
        packages.extend(missing(TO_MAKE_A_TREE));
    }
    announce(&packages, &tree.plan());
    ensure!(
        is_root(),
        "the guest is built and booted by chroot, which needs root; run this again with \
         `sudo -E env \"PATH=$PATH\" cargo xtask ...`"
    );
    install(&packages)?;
    tree.build()?;
    Ok(tree)
}
