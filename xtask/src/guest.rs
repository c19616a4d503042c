//! Boots a guest, which has no network but loopback, and runs one command in it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::cargo::Program;
use crate::kernel::Kernel;
use crate::tree::Tree;
use crate::{int3, outside, process};

/// Emulation does these two features slowly.
const EMULATION: [&str; 4] = [
    "-accel",
    "tcg,thread=multi",
    "-cpu",
    "max,smap=off,la57=off",
];
const KVM: [&str; 4] = ["-accel", "kvm", "-cpu", "host"];
/// KVM that takes longer than this to boot a guest is no better than emulation.
const KVM_PATIENCE: Duration = Duration::from_secs(8);
/// A boot takes seconds, even with systemd.
const BOOT_LIMIT: Duration = Duration::from_secs(3 * 60);
pub const TIME_LIMIT: Duration = Duration::from_secs(45 * 60);

/// A guest's hardware and kernel.
#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub kernel: Kernel,
    pub cpus: u32,
    pub sockets: u32,
    pub boot_options: &'static str,
    /// Whether its first process is systemd.
    pub has_systemd: bool,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            kernel: Kernel::V6_18,
            cpus: 4,
            sockets: 1,
            boot_options: "",
            has_systemd: false,
        }
    }
}

impl Machine {
    /// The usual one, with another kernel.
    pub fn on(kernel: Kernel) -> Self {
        Self {
            kernel,
            ..Self::default()
        }
    }
}

impl std::fmt::Display for Machine {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (kernel, cores) = (self.kernel.name(), self.cpus / self.sockets);
        let text = format!(
            "Linux {kernel}, {} x {cores} CPUs {}",
            self.sockets, self.boot_options
        );
        out.write_str(text.trim_end())
    }
}

/// Puts a command and its programs in the tree, for `/job/init` to run.
pub fn prepare_job(tree: &Tree, programs: &[Program], command: &str) -> Result<()> {
    let job = tree.path("job");
    if job.exists() {
        fs::remove_dir_all(&job)?;
    }
    fs::create_dir_all(job.join("bin"))?;
    fs::create_dir(job.join("out"))?;
    fs::write(job.join("command"), command)?;
    fs::write(job.join("init"), include_str!("../guest/init.sh"))?;
    for (name, path) in programs {
        process::run(
            Command::new("cp")
                .arg("-r")
                .arg(path)
                .arg(job.join("bin").join(name)),
        )?;
    }
    for (outside, folder) in outside::named()? {
        let mut copy = Command::new("cp");
        process::run(copy.arg("-rH").arg(folder).arg(job.join(outside.name)))?;
    }
    // Floods run as an unprivileged user, whatever our umask is.
    let programs = programs.iter().map(|(name, _)| format!("bin/{name}"));
    for path in programs.chain(["", "bin", "init"].map(String::from)) {
        fs::set_permissions(job.join(path), fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}

fn boot(
    tree: &Tree,
    machine: &Machine,
    accelerator: &[&str],
    limit: Duration,
    console: fn() -> Stdio,
) -> Result<()> {
    let Machine {
        cpus,
        sockets,
        boot_options,
        has_systemd,
        ..
    } = machine;
    let mut arguments: Vec<String> = accelerator.iter().map(|&word| word.into()).collect();
    arguments.extend([
        "-smp".into(),
        format!("{cpus},sockets={sockets},cores={}", cpus / sockets),
        "-kernel".into(),
        machine.kernel.image(),
        "-append".into(),
        // The other clocks are very slow to read under emulation. QEMU does not see virtiofsd fill a page,
        // so unless the guest clears it first, QEMU runs its translation of the code that was there before.
        format!(
            "console=ttyS0 quiet loglevel=4 panic=-1 tsc=reliable init_on_alloc=1 root=root \
             rootfstype=virtiofs rw init=/job/init AEGIS_SYSTEMD={has_systemd} {boot_options}"
        ),
    ]);
    if let Some(initramfs) = machine.kernel.initramfs() {
        arguments.extend(["-initrd".into(), initramfs]);
    }
    let qemu = tree.command(include_str!("../guest/boot.sh"), &arguments);
    see_job_through(tree, qemu, limit, console)
}

fn has_booted(tree: &Tree) -> bool {
    tree.path("job/booted").exists()
}

/// Starts what runs `/job/init`, and ends it once the job has left its status.
pub fn see_job_through(
    tree: &Tree,
    mut runner: Command,
    limit: Duration,
    console: fn() -> Stdio,
) -> Result<()> {
    let mut runner = runner
        .stdin(Stdio::null())
        .stdout(console())
        .stderr(console())
        .spawn()?;
    let began = Instant::now();
    let status = || {
        fs::read_to_string(tree.path("job/status"))
            .ok()
            .filter(|line| line.ends_with('\n'))
    };
    let limit = || match has_booted(tree) {
        true => limit,
        false => limit.min(BOOT_LIMIT),
    };
    while status().is_none() && began.elapsed() < limit() && runner.try_wait()?.is_none() {
        std::thread::sleep(Duration::from_millis(200));
    }
    runner.kill()?;
    runner.wait()?;
    let seconds = began.elapsed().as_secs();
    let status = status()
        .with_context(|| format!("the guest crashed or hung, and was ended after {seconds} s"))?;
    ensure!(
        status.trim() == "0",
        "the guest's command failed (exit status {})",
        status.trim()
    );
    Ok(())
}

/// `/dev/kvm` can exist and not work, so try it, once for each boot of this machine.
fn kvm_works(tree: &Tree, machine: &Machine) -> Result<bool> {
    let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    let memo = tree.path("built/kvm");
    if let Some(answer) = fs::read_to_string(&memo)
        .unwrap_or_default()
        .strip_prefix(&boot_id)
    {
        return Ok(answer == "true");
    }
    prepare_job(tree, &[], "true")?;
    let works =
        fs::exists("/dev/kvm")? && boot(tree, machine, &KVM, KVM_PATIENCE, Stdio::null).is_ok();
    fs::write(memo, format!("{boot_id}{works}"))?;
    Ok(works)
}

/// How guests run on this machine, in words and as QEMU's arguments.
pub fn accelerator(tree: &Tree, machine: &Machine) -> Result<(&'static str, [&'static str; 4])> {
    Ok(match kvm_works(tree, machine)? {
        true => ("with KVM", KVM),
        false => ("emulated", EMULATION),
    })
}

/// Runs a shell command as root in a new guest. What it leaves in `/job/out` stays in the tree.
pub fn run(tree: &Tree, machine: &Machine, programs: &[Program], command: &str) -> Result<()> {
    let (how, accelerator) = accelerator(tree, machine)?;
    println!("==> Guest: {machine}, {how}");
    let command = format!(
        "cpus=$(grep -c ^processor /proc/cpuinfo)\n\
         [ $cpus = {} ] || {{ echo \"This kernel has started $cpus CPUs.\"; exit 1; }}\n\
         {command}",
        machine.cpus
    );
    prepare_job(tree, programs, &command)?;
    let boot_once = || boot(tree, machine, &accelerator, TIME_LIMIT, Stdio::inherit);
    let boot = || match boot_once() {
        Err(_) if !has_booted(tree) => {
            println!("==> Its kernel never began the job, so the guest is booted again, once");
            boot_once()
        }
        outcome => outcome,
    };
    let outcome = boot();
    let console = fs::read(tree.path("job/console.log")).unwrap_or_default();
    let is_race =
        accelerator == EMULATION && int3::is_qemus_race(&String::from_utf8_lossy(&console));
    if !is_race || tree.path("job/status").exists() {
        return outcome;
    }
    println!("==> That panic is QEMU's int3 race, so the guest is booted again, once");
    fs::remove_file(tree.path("job/booted"))?;
    boot()
}
