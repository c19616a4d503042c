//! A cluster of one node: the API server, its controllers and scheduler, a kubelet and containerd. Opt-in, since
//! Debian packages neither the kubelet nor Helm: `AEGIS_TEST_KUBERNETES` names their folder.
//!
//! The guest has only loopback, so every pod has the node's network.

use std::fs;
use std::time::Duration;

use aegis_feed::status::Status;
use aegis_rig::{Child, Collector, Flood, NOBODY, Trial, status_when, wait_for};
use serde_json::{Value, json};

use crate::common::*;
use crate::kubernetes::{ApiServer, KUBECONFIG, start, tool};

const NODE_ADDRESS: &str = "10.1.0.1";
const CHART: &str = "aegis /job/bin/packaging/helm/aegis -n kube-system --wait --timeout=9m \
    --set image.repository=localhost/aegis,image.tag=test,defaultMode=enforce,auditd=true,address=0.0.0.0";

/// The guest's kernels have no overlayfs.
const CONTAINERD: &str = r#"
version = 2
root = "/tmp/containerd"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:test"
containerd.snapshotter = "native"
cni.conf_dir = "/tmp/cni"
"#;

struct Cluster {
    _programs: Vec<Child>,
    _server: ApiServer,
}

impl Cluster {
    fn start() -> Self {
        fs::write("containerd.toml", CONTAINERD).unwrap();
        let kubelet = json!({
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
            "makeIPTablesUtilChains": false,
            "resolvConf": "",
            "imageGCHighThresholdPercent": 100,
            "evictionHard": {"memory.available": "1Mi"},
            "runtimeRequestTimeout": "10m",
        });
        fs::write("kubelet.json", kubelet.to_string()).unwrap();
        shell(&format!(
            r#"ip address add {NODE_ADDRESS}/32 dev lo; mount -t tmpfs tmpfs /var/log; mount -o remount,size=3G /tmp
               mount --make-rshared /; mkdir cni
               echo '{{"cniVersion": "1.0.0", "name": "none", "type": "loopback"}}' >cni/none.conf"#
        ));
        let mut containerd =
            Child::spawn(&mut command_of(["containerd", "--config=containerd.toml"])).unwrap();
        containerd.wait_for_output("successfully booted").unwrap();
        shell(
            "for image in /job/bin/images/pause.tar /job/bin/images/aegis-amd64.tar; do
                 ctr -n k8s.io images import --snapshotter native $image; done",
        );
        let server = ApiServer::start();
        let common = format!("--kubeconfig={KUBECONFIG} --leader-elect=false --secure-port=0");
        let programs = vec![
            start(&format!(
                "kube-controller-manager {common} --controllers=daemonset,serviceaccount"
            )),
            start(&format!("kube-scheduler {common}")),
            start(&format!(
                "kubelet --kubeconfig={KUBECONFIG} --config=kubelet.json --root-dir=/tmp/kubelet
                 --cert-dir=/tmp/kubelet/pki --hostname-override=node --node-ip={NODE_ADDRESS}"
            )),
            containerd,
        ];
        tool("kubectl wait --for=create node/node --timeout=5m");
        // No controller here takes off a new node's taint.
        tool("kubectl taint node node node.kubernetes.io/not-ready-");
        for namespace in ["security", "shop", "payments"] {
            tool(&format!("kubectl create namespace {namespace}"));
        }
        Self {
            _programs: programs,
            _server: server,
        }
    }

    /// Its programs are the node's, and so is `/tmp`.
    fn run_pod(&self, namespace: &str, name: &str, mut container: Value) {
        let paths = ["/usr", "/job", "/tmp", "/sys/kernel/tracing"];
        let name_of = |path: &str| path[1..4].to_owned();
        container["name"] = name.into();
        container["image"] = "localhost/aegis:test".into();
        container["env"] = json!([{"name": "AEGIS_GUEST", "value": "1"}]);
        container["volumeMounts"] =
            json!(paths.map(|path| json!({"name": name_of(path), "mountPath": path})));
        let pod = json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"namespace": namespace, "name": name},
            "spec": {
                "hostNetwork": true,
                "automountServiceAccountToken": false,
                "restartPolicy": "Never",
                "containers": [container],
                "volumes": paths.map(|path| json!({"name": name_of(path), "hostPath": {"path": path}})),
            },
        });
        fs::write("pod.json", pod.to_string()).unwrap();
        tool("kubectl create -f pod.json");
        let ready = "--for=condition=Ready --timeout=9m";
        tool(&format!("kubectl wait -n {namespace} pod/{name} {ready}"));
    }

    /// With what Falco's least privileged pod has, and a CPU limit.
    fn run_collector(&self) -> Collector {
        let capabilities = ["BPF", "PERFMON", "SYS_RESOURCE", "SYS_PTRACE"];
        let container = json!({
            "command": Collector::sinsp_words(Collector::CANARIES, "%fd.name"),
            "resources": {"limits": {"cpu": "500m"}},
            "securityContext": {"capabilities": {"drop": ["ALL"], "add": capabilities}},
        });
        self.run_pod("security", "collector", container);
        let follow = "exec tail -n +1 -F /var/log/pods/security_collector_*/collector/0.log";
        let mut log = Child::spawn(&mut command_of(["sh", "-c", follow])).unwrap();
        log.wait_for_output("-- Start capture").unwrap();
        let pid = shell("pgrep -x sinsp-example").trim().parse().unwrap();
        let collector = Collector::among(log, vec![pid]).unwrap();
        let mut collector = collector.capturing().unwrap();
        collector.prints_canaries = true;
        collector
    }

    /// It floods while `/tmp/go` is there.
    fn run_flood(&self) {
        // This makes the files that it opens.
        Flood::of_processes(1, 1).start().unwrap().finish().unwrap();
        let script =
            "while sleep 1; do [ ! -e /tmp/go ] || /job/bin/aegis-rig flood --processes=16; done";
        let container = json!({
            "command": ["sh", "-c", script],
            "securityContext": {"runAsUser": NOBODY},
        });
        self.run_pod("shop", "flood", container);
    }
}

/// The flood's pod floods for as long as this lives.
struct Flooding;

impl Flooding {
    fn begin() -> Self {
        fs::write("/tmp/go", "").unwrap();
        let has_begun = || command_of(["pgrep", "-x", "aegis-rig"]).output();
        wait_for("the flood", || {
            Ok(has_begun()?.status.success().then_some(()))
        })
        .unwrap();
        Self
    }
}

impl Drop for Flooding {
    fn drop(&mut self) {
        shell("rm /tmp/go; pkill -KILL -x aegis-rig");
    }
}

#[test]
fn a_pods_flood_loses_nothing_and_is_named_and_a_rolling_upgrade_leaves_no_gap() {
    let cluster = Cluster::start();
    cluster.run_flood();
    let collector = cluster.run_collector();
    assert_control_loses(&collector, |collector| {
        let mut trial = Trial::begin(collector).unwrap();
        let flooding = Flooding::begin();
        trial.stand_by(Duration::from_secs(10)).unwrap();
        drop(flooding);
        trial.end().unwrap()
    });

    tool(&format!("helm install {CHART}"));
    status_when("a protected collector", Status::is_protecting).unwrap();
    let mut trial = Trial::begin(&collector).unwrap();
    // The drops from before it came are then in the past.
    status_when("a healthy feed", |now| {
        now.feeds[0].health == aegis_feed::status::Health::Healthy
    })
    .unwrap();
    let (began_ms, flooding) = (aegis_daemon::record::now_ms(), Flooding::begin());
    // The emulated control plane makes as many events as the pod, and can pay as much.
    let has_paid = |now: &Status| {
        let mut owners = now.cgroups.iter().map(|it| it.owner.as_deref());
        owners.any(|owner| owner == Some("pod shop/flood"))
            && now.attached == fs::exists("/sys/kernel/sched_ext").unwrap()
    };
    status_when("the pod's name", has_paid).unwrap();
    trial.stand_by(Duration::from_secs(10)).unwrap();

    let first = pid_of_the_daemon();
    tool("kubectl label namespace payments tier=latency");
    tool(&format!(
        "helm upgrade {CHART} --set neverSlow.namespaceLabels.tier=latency"
    ));
    tool("kubectl rollout status -n kube-system daemonset/aegis-enforce --timeout=9m");
    let status = status_when("the pod's name", has_paid).unwrap();
    println!(
        "    no daemon ran for {:.0} s",
        status.restart_gap_s.unwrap()
    );
    let second = pid_of_the_daemon();
    assert_ne!(first, second);
    assert_eq!(
        fs::read_to_string(format!("/proc/{second}/root/etc/aegis/aegis.toml")).unwrap(),
        "never_slow_namespaces = [\"payments\"]\n"
    );
    trial.stand_by(Duration::from_secs(10)).unwrap();
    drop(flooding);

    assert_lossless_now(trial.end().unwrap());
    let (code, report) = report_since(began_ms, "sinsp-example");
    let names_the_pod = |part: &str| {
        report[part]
            .to_string()
            .contains(r#""owner":"pod shop/flood""#)
    };
    assert!(
        code == 0 && names_the_pod("cgroups") && names_the_pod("floods"),
        "{report:#}"
    );
    assert!(fs::exists("/var/lib/aegis/falco/libaegis.so").unwrap());
}
