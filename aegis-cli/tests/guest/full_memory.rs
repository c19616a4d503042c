//! The scheduler's record of each task is charged to the daemon. From Linux 6.19, the kernel reclaims no room for it.

use std::fs;

use aegis_feed::status::Health;
use aegis_rig::{Child, Collector, Daemon, Flood, Trial, wait_for};
use libbpf_rs::query::MapInfoIter;
use libbpf_rs::{MapCore, MapFlags, MapHandle};

use crate::common::*;

fn spare_records_in_use() -> usize {
    let dump = command_of("bpftool -j map dump name spare_tasks".split(' ')).output();
    json_of(&dump.unwrap()).as_array().unwrap().len()
}

/// Runs `check` while the daemon's memory is full of cache, and so many threads have started since.
fn with_sleepers(collector: &Collector, sleepers: usize, check: impl FnOnce(&Daemon)) {
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
    let service = Cgroup::new("service");
    let daemon = Daemon::start_from(service.command("aegis"), &["--scheduler=always"]).unwrap();
    daemon.feed_when(collector, Health::Healthy).unwrap();
    fs::write("/proc/sys/vm/drop_caches", "1").unwrap();
    let mut reader = Child::spawn(service.command("cksum").arg("/job/bin/guest")).unwrap();
    reader.finish().unwrap();
    let used = fs::read_to_string("/sys/fs/cgroup/service/memory.current").unwrap();
    service.set("memory.max", used.trim());

    let alarm = std::sync::RwLock::new(());
    std::thread::scope(|scope| {
        let _night = alarm.write();
        for _ in 0..sleepers {
            let sleeper = std::thread::Builder::new().stack_size(64 << 10);
            sleeper.spawn_scoped(scope, || drop(alarm.read())).unwrap();
        }
        check(&daemon);
    });
    wait_for("spare records to be freed", || {
        Ok((spare_records_in_use() < 10).then_some(()))
    })
    .unwrap();
    daemon.stop().unwrap();
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "-memory").unwrap();
}

#[test]
fn new_tasks_start_and_are_guarded() {
    let crowd =
        |collector: &Collector| Trial::of(collector, &Flood::of_processes(400, 100)).unwrap();
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, crowd);
    // The sleepers use up what the kernel had charged ahead, so none of it is left for the flood.
    with_sleepers(&collector, 2000, |daemon| {
        let (spare, release) = (
            spare_records_in_use(),
            fs::read_to_string("/proc/sys/kernel/osrelease").unwrap(),
        );
        println!("    spare records in use: {spare}");
        let reclaims = ["6.12.", "6.16.", "6.18."]
            .iter()
            .any(|it| release.starts_with(it));
        assert!(reclaims || spare > 0, "the daemon's memory was not full");
        assert_lossless(daemon, crowd(&collector));
    });
}

#[test]
fn forks_succeed_with_every_spare_record_in_use() {
    let collector = Collector::standin(&[]).unwrap();
    with_sleepers(&collector, 2000, |daemon| {
        let in_use = spare_records_in_use();
        assert!(in_use > 0, "the daemon's memory was not full");
        let mut maps = MapInfoIter::default();
        let id = maps.find(|map| map.name == "spare_tasks");
        let spare = MapHandle::from_map_id(id.unwrap().id).unwrap();
        // No task has so low an address.
        let blank = vec![0; spare.value_size() as usize];
        let keys = (0u64..).map(u64::to_ne_bytes);
        let taken =
            Vec::from_iter(keys.take_while(|key| spare.update(key, &blank, MapFlags::ANY).is_ok()));

        let script = "for i in $(seq 300); do sleep 2 & done; wait; echo all";
        assert_eq!(shell(script), "all\n");
        let status = daemon.status().unwrap();
        assert!(status.attached && status.ejections == 0);
        taken.iter().for_each(|key| spare.delete(key).unwrap());
    });
}
