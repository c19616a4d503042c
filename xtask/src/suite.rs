//! Which tests run on which guest.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cargo::{self, Profile, Program};
use crate::guest::{self, Machine};
use crate::kernel::Kernel;
use crate::outside::{EAUDIT, FALCO, KUBERNETES, LAVD, Outside, TETRAGON};
use crate::package::{self, Arch};
use crate::{process, setup};

/// What only the tests of `--full` run in the guest.
const FULL_TOOLS: &[&str] = &["chromium", "fonts-dejavu-core", "prometheus", "rpm", "tmux"];
/// The tests that install the packages.
const NEED_PACKAGES: [&str; 3] = ["packages::", "kubernetes::", "cluster::"];
/// Of the quick guests' tests, those that only `--full` runs, so that a slow host runs the rest in twenty minutes.
const LONG: &[&str] = &[
    "any_kernel::a_flood_loses_nothing_under_",
    "any_kernel::the_scheduler_attaches_again_",
    "auditd::an_auditd_",
    "auditd::auditd_",
    "auditd::records_",
    "brake::a_consumer_below_",
    "brake::events_of_",
    "brake::ignored_",
    "brake::many_processes_",
    "daemon::another_scheduler_",
    "daemon::each_signal_",
    "described::a_ring_buffer_",
    "described::drops_",
    "described::opensnoop_",
    "described::the_example_",
    "described::three_",
    "discovery::a_collector_that_is_both_",
    "discovery::every_drop_",
    "discovery::with_discovery_off_",
    "eaudit::a_signal_",
    "eaudit::discovery_",
    "eaudit::eaudit_and_",
    "eaudit::the_capture_",
    "eaudit::the_launcher_says_",
    "fair_shares::a_service_in_the_floods_",
    "fair_shares::tenants_",
    "faults::",
    "feeds::a_feed_goes_",
    "feeds::a_live_feed_",
    "feeds::bpftool_",
    "feeds::clients_",
    "feeds::sixteen_",
    "feeds::the_fullest_",
    "guard::a_cpu_that_goes_",
    "guard::a_flood_that_yields_",
    "guard::an_undersized_",
    "guard::on_stall_",
    "guard::short_lived_",
    "handover::a_feed_",
    "handover::with_no_next_",
    "learning::models_swap_",
    "learning::no_model_",
    "learning::recording_",
    "learning::without_",
    "plugin::a_daemon_that_starts_or_restarts_",
    "plugin::fifty_",
    "plugin_floods::a_collector_that_starts_",
    "plugin_floods::many_processes_",
    "priority::a_consumer_is_put_back_",
    "privileges::a_",
    "queues::one_queue_",
    "reload::a_change_",
    "report::its_drops_",
    "stock_kernel::a_perf_",
    "stock_kernel::auditd_",
    "two_sockets::each_",
    "two_sockets::the_sockets_",
];

const WITHOUT_SCHED_EXT: &[&str] = &[
    "brake::",
    "fair_shares::",
    "handover::",
    "observe::",
    "priority::",
    "privileges::root_",
    "real_time::a_real_time_flood_",
    "refusals::without_sched_ext",
    "stock_kernel::",
];
/// The loads and faults that are not about the scheduler, for the brake to carry alone, but for those whose consumer is
/// below the least drain. Each list fits in one guest's time.
const FIELD_CASES: [&[&str]; 3] = [
    &[
        "demo::",
        "floods::",
        "long_floods::many_processes_for_a_minute_",
        "plugin_floods::",
        "producers::changes_of_",
        "producers::drops_",
        "producers::events_that_",
        "producers::more_tasks_",
        "producers::thousands_of_",
        "no_calls::",
    ],
    &[
        "any_host::two_thousand_",
        "consumers::a_",
        "consumers::output_",
        "faults::a_stopped_",
        "faults::a_consumer_",
        "who_paid::crowds_",
    ],
    &[
        "auditd::auditd_",
        "described::a_ring_buffer_",
        "described::opensnoop_",
        "described::three_",
        "discovery::",
        "eaudit::",
        "feeds::a_published_",
        "feeds::only_",
        "feeds::the_fullest_",
        "guard::a_cpu_that_goes_",
        "real_time::a_real_time_hog_",
        "reload::",
        "switch::a_daemon_",
        "switch::after_",
        "switch::off_",
    ],
];

/// A guest, and the starts of the names of the tests that run on it.
struct Session {
    machine: Machine,
    tests: &'static [&'static str],
    only_in_full: bool,
    /// It runs only if this program has been named.
    needs: Option<Outside>,
}

fn sessions() -> Vec<Session> {
    let usual = Machine::default();
    let on = Machine::on;
    let quick = |machine: Machine, tests: &'static [&'static str]| Session {
        machine,
        tests,
        only_in_full: false,
        needs: None,
    };
    let full = |machine: Machine, tests: &'static [&'static str]| Session {
        only_in_full: true,
        ..quick(machine, tests)
    };
    let opt_in = |outside: Outside, tests: &'static [&'static str]| Session {
        needs: Some(outside),
        ..full(usual, tests)
    };
    let isolated = Machine {
        boot_options: "isolcpus=3",
        ..usual
    };
    let mut sessions = vec![
        quick(
            usual,
            &[
                "activation::",
                "any_kernel::",
                "auditd::",
                "cgroups::weights_hold_on_a_cpu_that_",
                "daemon::",
                "described::",
                "discovery::",
                "eaudit::",
                "fair_shares::",
                "faults::",
                "feeds::",
                "guard::",
                "handover::",
                "learning::",
                "never_slow::a_pod_",
                "on_flood::a_",
                "plugin::",
                "plugin_floods::",
                "privileges::",
                "queues::",
                "reload::",
                "report::",
            ],
        ),
        quick(
            Machine {
                sockets: 2,
                ..usual
            },
            &["two_sockets::"],
        ),
        quick(on(Kernel::V6_1), WITHOUT_SCHED_EXT),
        quick(on(Kernel::V6_1), &["cgroup_v1::"]),
        quick(on(Kernel::V5_10), &["refusals::a_kernel_that_is_too_old"]),
        quick(on(Kernel::BadBtf), &["refusals::with_malformed_btf"]),
        quick(isolated, &["refusals::with_isolcpus"]),
        full(on(Kernel::Stock), WITHOUT_SCHED_EXT),
        full(usual, &["cgroups::", "switch::", "demo::", "floods::"]),
        full(usual, &["long_floods::many_processes_", "no_calls::"]),
        full(
            usual,
            &[
                "long_floods::sudden_bursts_",
                "long_floods::many_threads_",
                "long_floods::nine_thousand_",
                "long_floods::eight_thousand_",
                "long_floods::a_kernel_thread_",
                "long_floods::the_learned_",
            ],
        ),
        full(
            usual,
            &["never_slow::", "who_paid::the_", "who_paid::with_"],
        ),
        // With more CPUs than its host has, a consumer's speed depends on whether the flood is slowed.
        full(
            Machine {
                cpus: 2,
                ..on(Kernel::V6_1)
            },
            &["who_paid::a_"],
        ),
        full(usual, &["features::", "paper::", "training::"]),
        full(
            usual,
            &[
                "any_host::two_thousand_",
                "consumers::",
                "producers::",
                "real_time::",
                "recovery::",
            ],
        ),
        full(
            on(Kernel::V6_12),
            &["kernel_module::", "real_time::a_task_"],
        ),
        full(
            usual,
            &["full_memory::new_tasks_", "monitoring::", "observe::"],
        ),
        full(
            Machine {
                has_systemd: true,
                ..usual
            },
            &["packages::"],
        ),
        opt_in(KUBERNETES, &["kubernetes::"]),
        opt_in(KUBERNETES, &["cluster::"]),
        Session {
            machine: on(Kernel::V6_1),
            ..opt_in(KUBERNETES, &["cluster::"])
        },
        opt_in(TETRAGON, &["real_tetragon::"]),
        opt_in(LAVD, &["real_lavd::"]),
        opt_in(FALCO, &["real_falco::"]),
        opt_in(EAUDIT, &["real_eaudit::"]),
        full(
            Machine { cpus: 1, ..usual },
            &[
                "any_kernel::",
                "any_host::many_processes_",
                "full_memory::new_tasks_",
            ],
        ),
        full(Machine { cpus: 2, ..usual }, &["any_host::many_processes_"]),
        full(Machine { cpus: 8, ..usual }, &["any_host::many_processes_"]),
    ];
    let (ends, between) = (
        [Kernel::V6_12, Kernel::V7_3],
        [Kernel::V6_16, Kernel::V6_19, Kernel::V7_0],
    );
    sessions.extend(ends.map(|kernel| {
        full(
            on(kernel),
            &[
                "any_kernel::",
                "any_host::",
                "cgroups::weights_hold_through_",
                "cgroups::limits_hold_",
                "full_memory::new_tasks_",
                "observe::",
            ],
        )
    }));
    sessions.extend(
        between.map(|kernel| full(on(kernel), &["any_kernel::", "full_memory::new_tasks_"])),
    );
    // Each cycle patches the kernel's code, which QEMU does not survive for long with more busy CPUs than its host has.
    let cycles = |kernel: Kernel| {
        full(
            Machine {
                cpus: 2,
                ..on(kernel)
            },
            &["on_flood::two_hundred_"],
        )
    };
    sessions.extend([Kernel::V6_12, Kernel::V6_18, Kernel::V7_3].map(cycles));
    for kernel in [Kernel::V6_1, Kernel::Stock] {
        sessions.extend(FIELD_CASES.map(|tests| full(on(kernel), tests)));
    }
    let stock_with = |cpus: u32| Machine {
        cpus,
        ..on(Kernel::V6_1)
    };
    sessions.extend([1, 8].map(|cpus| full(stock_with(cpus), &["brake::many_processes_"])));
    sessions.push(full(
        on(Kernel::V7_3),
        &[
            "skipped_probes::",
            "full_memory::forks_",
            "real_time::a_real_time_hog_",
            "brake::a_switch_",
            "brake::its_hook_",
            "real_time::a_real_time_flood_",
        ],
    ));
    sessions.push(Session {
        machine: on(Kernel::V6_1),
        ..opt_in(FALCO, &["real_falco::"])
    });
    // After the quick guests, the newest kernel is the likeliest to fail.
    sessions.sort_by_key(|session| (session.only_in_full, session.machine.kernel != Kernel::V7_3));
    sessions
}

impl Session {
    fn runs(&self, test: &str) -> bool {
        self.tests.iter().any(|start| test.starts_with(start))
    }
}

fn test_names(programs: &[Program]) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for (_, path) in programs.iter().filter(|(name, _)| name == "guest") {
        let list = process::output(Command::new(path).args(["--list", "--format=terse"]))?;
        names.extend(
            list.lines()
                .filter_map(|line| Some(line.strip_suffix(": test")?.into())),
        );
    }
    Ok(names)
}

fn run_on_host() -> Result<()> {
    println!("==> This machine: unit tests, the guard, and the scheduler's decisions as BPF");
    let arguments = [
        "test",
        "--locked",
        "--workspace",
        "--features=aegis-guard/root-tests,aegis-sched/root-tests",
    ];
    process::run(&mut cargo::command(&arguments))
}

/// Runs the tests. With kernels or filters, only those of the guest's that match one of each.
pub fn run(full: bool, kernels: &[Kernel], filters: &[String]) -> Result<()> {
    let is_narrowed = !kernels.is_empty() || !filters.is_empty();
    let all = sessions();
    let mut sessions: Vec<_> = all
        .iter()
        .filter(|session| full || !session.only_in_full)
        .filter(|session| kernels.is_empty() || kernels.contains(&session.machine.kernel))
        .collect();
    let tree_for = |sessions: &[&Session]| {
        let kernels = Vec::from_iter(sessions.iter().map(|session| session.machine.kernel));
        setup::guest_with(&kernels, full.then_some(("more-tools", FULL_TOOLS)))
    };
    // Which kernels a few tests need is known only once they are built.
    match is_narrowed {
        true => setup::host()?,
        false => tree_for(&sessions).and_then(|_| run_on_host())?,
    }

    let mut programs = cargo::programs(Profile::Dev)?;
    let mut names = test_names(&programs)?;
    for name in &names {
        ensure!(
            all.iter().any(|session| session.runs(name)),
            "no guest runs {name}; add it in {}",
            file!()
        );
    }
    names.retain(|name| filters.is_empty() || filters.iter().any(|part| name.contains(part)));
    names.retain(|name| sessions.iter().any(|session| session.runs(name)));
    names.retain(|name| full || !LONG.iter().any(|start| name.starts_with(start)));
    sessions.retain(|session| names.iter().any(|name| session.runs(name)));
    let tree = tree_for(&sessions)?;

    if full
        && names
            .iter()
            .any(|name| NEED_PACKAGES.iter().any(|start| name.starts_with(start)))
    {
        package::make(&[Arch::X86_64])?;
        programs.push(("packages".into(), package::folder()));
        programs.push(("packaging".into(), cargo::workspace().join("packaging")));
        if KUBERNETES.folder()?.is_some() {
            programs.push(("images".into(), package::images::make(Arch::X86_64)?));
        }
    }

    let (mut booted, mut failed) = (0, Vec::new());
    for session in sessions {
        let chosen: Vec<&str> = names
            .iter()
            .map(String::as_str)
            .filter(|name| session.runs(name))
            .collect();
        if let Some(outside) = session.needs
            && outside.folder()?.is_none()
        {
            println!(
                "==> Not run, since {} is not set: the opt-in tests of {}",
                outside.variable, outside.name
            );
            continue;
        }
        booted += 1;
        let script = include_str!("../guest/run-tests.sh");
        let command = format!("tests='{}'\n{script}", chosen.join(" "));
        if let Err(error) = guest::run(&tree, &session.machine, &programs, &command) {
            let tests = fs::read_to_string(tree.path("job/out/failed")).unwrap_or_default();
            failed.push(format!("{}: {error:#}", session.machine));
            failed.extend(tests.lines().map(|test| format!("  {test}")));
        }
    }
    ensure!(booted > 0, "no test matches; some run only with --full");
    ensure!(
        failed.is_empty(),
        "tests failed:\n  {}",
        failed.join("\n  ")
    );
    println!("==> Every test that ran has passed. Guests booted: {booted}");
    Ok(())
}
