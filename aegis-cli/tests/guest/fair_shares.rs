//! The drain is divided down the cgroup tree, with the scheduler and without.

use aegis_rig::flood::Work;
use aegis_rig::{Child, Collector, Daemon, Flood, Trial, has_sched_ext};

use crate::common::*;

/// One emulated process outruns its consumer, which is far above the least drain all the same.
fn collector() -> Collector {
    Collector::standin(&["--event-us=100"]).unwrap()
}

/// Runs a load under each kind of daemon that this kernel can have, and then a control.
fn under_each(collector: &Collector, load: impl Fn()) {
    println!();
    let starts = [Daemon::braking, Daemon::beside];
    for start in &starts[..1 + usize::from(has_sched_ext())] {
        let (daemon, trial) = (start(collector).unwrap(), Trial::begin(collector).unwrap());
        load();
        assert_lossless(&daemon, trial.end().unwrap());
        daemon.stop().unwrap();
        wait_until_no_hook_is_attached();
    }
    assert_control_loses(collector, quick_flood);
}

fn flood_in(cgroup: &Cgroup, processes: u32) -> Child {
    let flood = Flood::endless(processes).start_from(cgroup.command("aegis-rig"));
    flood.unwrap()
}

/// Returns once each of a flood's tasks has had its first burst.
fn wait_until_steady(collector: &Collector, tasks: u64) {
    let goal = collector.counts().unwrap().events + 5000.max(500 * tasks);
    let is_steady = || Ok((collector.counts()?.events > goal).then_some(()));
    aegis_rig::wait_for("a steady flood", is_steady).unwrap();
}

/// It makes about a tenth of what the consumer drains, and would fill a ring by itself.
fn serve(cgroup: &Cgroup) -> u32 {
    let service = Flood {
        work: Work::Nap,
        ..Flood::of_processes(1, 1500)
    };
    let mut service = service.start_from(cgroup.command("aegis-rig")).unwrap();
    let pid = service.group().unwrap()[0];
    service.finish().unwrap();
    pid
}

#[test]
fn a_service_that_asks_for_less_than_its_share_is_not_slowed() {
    let collector = collector();
    let _pods = Cgroup::with_own_cpu_share("pods");
    let [tenant, service] = ["pods/tenant", "pods/service"].map(Cgroup::with_own_cpu_share);
    under_each(&collector, || {
        let _flood = flood_in(&tenant, 8);
        wait_until_steady(&collector, 8);
        serve(&service);
        // A host that pauses the consumer makes a burst of any service.
        let (held, each) = (held_s("pods/service"), held_s("pods/tenant") / 8.0);
        println!("    it was held for {held:.3} s, and each task of the flood for {each:.3} s");
        assert!(held < each / 20.0);
    });
}

#[test]
fn a_service_in_the_floods_own_cgroup_is_not_taken_for_part_of_it() {
    let (collector, cgroup) = (collector(), Cgroup::new("shared"));
    under_each(&collector, || {
        let _flood = flood_in(&cgroup, 2);
        wait_until_steady(&collector, 2);
        let service = serve(&cgroup);
        let client = aegis_feed::Client::connect(aegis_feed::SOCKET_PATH).unwrap();
        let named = client.activity().unwrap().producers;
        assert!(!named.is_empty() && named.iter().all(|it| it.pid != service));
    });
}

#[test]
fn tenants_that_flood_share_by_weight_however_many_cgroups_and_processes_they_have() {
    const OPENS: u32 = 8000;
    let collector = collector();
    let [_many, one] = ["many", "one"].map(Cgroup::with_own_cpu_share);
    let parts = Vec::from_iter((0..8).map(|number| Cgroup::new(&format!("many/{number}"))));
    under_each(&collector, || {
        let _floods = Vec::from_iter(parts.iter().map(|part| flood_in(part, 6)));
        wait_until_steady(&collector, 48);
        for (weight, due) in [(100, 0.5), (25, 0.2)] {
            one.set("cpu.weight", weight);
            let flood = Flood::of_processes(1, OPENS).start_from(one.command("aegis-rig"));
            let before = collector.counts().unwrap();
            flood.unwrap().finish().unwrap();
            // It opens a directory for each twenty files.
            let events = collector.counts().unwrap().since(before).events;
            let share = 1.055 * f64::from(OPENS) / events as f64;
            println!("    at a weight of {weight}, one process had {share:.2}, and was due {due}");
            assert!((0.6..1.15).contains(&(share / due)));
        }
    });
}
