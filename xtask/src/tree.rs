//! The guest's root: a Debian 13 tree with QEMU, a real collector and kernels, cached outside the
//! checkout. Each stage is built again when its recipe changes.

use std::env;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use nix::fcntl::{Flock, FlockArg};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

use crate::kernel::{Kernel, Origin};
use crate::{outside, process};

const DEFAULT_CACHE: &str = "/var/cache/aegis-guest";
const DEFAULT_MIRROR: &str = "http://deb.debian.org/debian";
/// Debian 12's QEMU panics a guest when a scheduler attaches, so the tree brings its own.
const PACKAGES: &str = "mount,procps,iproute2,bpftool,curl,qemu-system-x86,virtiofsd";
/// What the tests run beside Aegis.
const TOOLS: &[&str] = &[
    "auditd",
    "binutils",
    "libbpf-tools",
    "stress-ng",
    "systemd",
    "time",
];
/// Shows the tree at its own /mnt, free of the mounts that follow, for the guest to use as root.
const ENTER: &str = r#"tree=$1; shift; mount --bind "$tree" "$tree/mnt" &&
    mount --rbind /dev "$tree/dev" && mount -t proc proc "$tree/proc" && exec chroot "$tree" "$@""#;

/// The tree shares this machine's kernel, so no package may start its service.
const INSTALL: &str = r#"printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d &&
    chmod +x /usr/sbin/policy-rc.d && apt-get install -y --no-install-recommends "$@""#;

/// A name for some of Debian's packages, and those.
pub type Tools = (&'static str, &'static [&'static str]);

/// Something that is built inside the tree, by a script.
struct Stage {
    name: String,
    title: String,
    script: &'static str,
    arguments: Vec<String>,
}

impl Stage {
    fn collector() -> Self {
        Self {
            name: "collector".into(),
            title: "sinsp-example, from Debian's falcosecurity-libs (about 6 minutes)".into(),
            script: include_str!("../guest/build-collector.sh"),
            arguments: Vec::new(),
        }
    }

    fn packages(name: &str, packages: &[&str]) -> Self {
        Self {
            name: format!("packages-{name}"),
            title: format!("the guest's {}", packages.join(", ")),
            script: INSTALL,
            arguments: packages.iter().map(|&package| package.into()).collect(),
        }
    }

    fn kernel(kernel: Kernel) -> Self {
        let (how, script, arguments) = match kernel.origin() {
            Origin::Package(series, patch) => (
                "from Debian's package",
                include_str!("../guest/fetch-kernel.sh"),
                vec![kernel.image(), series.into(), patch.into()],
            ),
            Origin::Release(release) => (
                "from an earlier Debian's package",
                include_str!("../guest/fetch-old-kernel.sh"),
                vec![format!("/{}", kernel.folder()), release.into()],
            ),
            Origin::Source => (
                "from Debian's source (about 10 minutes)",
                include_str!("../guest/build-kernel.sh"),
                vec![kernel.image()],
            ),
        };
        Self {
            name: format!("kernel-{}", kernel.name()),
            title: format!("the {} kernel, {how}", kernel.name()),
            script,
            arguments,
        }
    }

    /// The module is built again whenever its kernel is.
    fn sysdig(kernel: Kernel) -> Self {
        let folder = format!("/{}", kernel.folder());
        Self {
            name: "sysdig".into(),
            title: "sysdig and its kernel module, from Debian testing".into(),
            script: include_str!("../guest/build-sysdig.sh"),
            arguments: vec![folder, Self::kernel(kernel).recipe()],
        }
    }

    fn recipe(&self) -> String {
        format!("{}{:?}", self.script, self.arguments)
    }
}

/// The cache. After [`Tree::build`], no other process uses it: one guest runs at a time.
pub struct Tree {
    cache: PathBuf,
    stages: Vec<Stage>,
    lock: Option<Flock<File>>,
}

/// The host's own Debian mirror, if it has one.
pub fn mirror() -> String {
    let mut apt = Command::new("apt-get");
    apt.args([
        "indextargets",
        "--format",
        "$(REPO_URI)",
        "Origin: Debian",
        "Label: Debian",
    ]);
    let mirrors = process::output(&mut apt).unwrap_or_default();
    mirrors.lines().next().unwrap_or(DEFAULT_MIRROR).into()
}

impl Tree {
    pub fn locate(kernels: &[Kernel], more_tools: Option<Tools>) -> Result<Self> {
        let mut stages = vec![Stage::collector(), Stage::packages("tools", TOOLS)];
        stages.extend(more_tools.map(|(name, packages)| Stage::packages(name, packages)));
        for (outside, _) in outside::named()? {
            if !outside.packages.is_empty() {
                stages.push(Stage::packages(outside.name, outside.packages));
            }
        }
        for &kernel in kernels {
            let stage = Stage::kernel(kernel);
            if stages.iter().all(|known| known.name != stage.name) {
                stages.push(stage);
            }
        }
        if kernels.contains(&Kernel::V6_12) {
            stages.push(Stage::sysdig(Kernel::V6_12));
        }
        Ok(Self {
            cache: env::var_os("AEGIS_GUEST_DIR").map_or(DEFAULT_CACHE.into(), PathBuf::from),
            stages,
            lock: None,
        })
    }

    /// A path in the tree, as the host sees it.
    pub fn path(&self, relative: &str) -> PathBuf {
        self.cache.join("tree").join(relative)
    }

    fn is_built(&self, name: &str, recipe: &str) -> bool {
        fs::read_to_string(self.path(&format!("built/{name}"))).is_ok_and(|built| built == recipe)
    }

    fn mark_built(&self, name: &str, recipe: &str) -> Result<()> {
        fs::create_dir_all(self.path("built"))?;
        Ok(fs::write(self.path(&format!("built/{name}")), recipe)?)
    }

    pub fn has_base(&self) -> bool {
        self.is_built("base", PACKAGES)
    }

    fn pending(&self) -> impl Iterator<Item = &Stage> {
        let is_pending =
            |stage: &&Stage| !self.has_base() || !self.is_built(&stage.name, &stage.recipe());
        self.stages.iter().filter(is_pending)
    }

    fn base_title(&self) -> String {
        format!(
            "a Debian 13 tree with QEMU, in {} (2 GB)",
            self.cache.display()
        )
    }

    /// What [`Tree::build`] will build.
    pub fn plan(&self) -> Vec<String> {
        let base = (!self.has_base()).then(|| self.base_title());
        base.into_iter()
            .chain(self.pending().map(|stage| stage.title.clone()))
            .collect()
    }

    pub fn build(&mut self) -> Result<()> {
        self.take_lock()?;
        if !self.has_base() {
            self.build_base()?;
        }
        for stage in self.pending() {
            let script = format!("apt-get update\n{}", stage.script);
            let mut command = self.command(&script, &stage.arguments);
            command.env("DEBIAN_FRONTEND", "noninteractive");
            process::step(&format!("Building {}", stage.title), command)?;
            self.mark_built(&stage.name, &stage.recipe())?;
        }
        Ok(())
    }

    fn take_lock(&mut self) -> Result<()> {
        let file =
            fs::create_dir_all(&self.cache).and_then(|()| File::create(self.cache.join("lock")));
        let file = file.with_context(|| format!("cannot write in {}", self.cache.display()))?;
        let lock = Flock::lock(file, FlockArg::LockExclusiveNonblock).or_else(|(file, _)| {
            println!("Waiting for another `cargo xtask` to finish with the guest");
            Flock::lock(file, FlockArg::LockExclusive)
        });
        self.lock = Some(lock.map_err(|(_, error)| error)?);
        Ok(())
    }

    fn build_base(&self) -> Result<()> {
        let (root, mirror) = (self.path(""), mirror());
        if root.exists() {
            // Every mount in it was made in a private namespace, so this removes only the tree.
            fs::remove_dir_all(&root)?;
        }
        fs::create_dir(&root)?;
        let mut command = Command::new("unshare");
        command
            .args([
                "--mount",
                "mmdebstrap",
                "--verbose",
                "--variant=apt",
                "--mode=root",
            ])
            .arg(r#"--aptopt=Acquire::Check-Valid-Until "false""#)
            .arg("--keyring=/usr/share/keyrings/debian-archive-keyring.gpg")
            .args([&format!("--include={PACKAGES}"), "trixie"])
            .arg(&root)
            .args([
                format!("deb {mirror} trixie main"),
                format!("deb-src {mirror} trixie main"),
                format!("deb {mirror} trixie-backports main"),
            ]);
        process::step(&format!("Building {}", self.base_title()), command)?;
        self.mark_built("base", PACKAGES)
    }

    /// A shell script that runs inside the tree. All that it starts ends with it, or with us.
    pub fn command(&self, script: &str, arguments: &[String]) -> Command {
        let mut command = Command::new("unshare");
        command
            .args(["--mount", "--pid", "--kill-child", "sh", "-c", ENTER, "sh"])
            .arg(self.path(""))
            .args(["sh", "-c", script, "sh"])
            .args(arguments)
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .env("LC_ALL", "C.UTF-8")
            .env_remove("TMPDIR");
        // SAFETY: prctl is async-signal-safe, and the closure touches no memory.
        unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
        command
    }
}
