//! The Helm chart. Opt-in, since Debian packages neither Helm nor the API server:
//! `AEGIS_TEST_KUBERNETES` names their folder.

use std::fs;
use std::process::Command;

use aegis_feed::status::Status;
use aegis_rig::{Child, Collector, status_when, wait_for};
use serde_json::{Value, json};

use crate::common::*;

const BIN: &str = "/job/kubernetes";
pub const KUBECONFIG: &str = "/tmp/kubeconfig";

/// Starts one of Kubernetes' servers.
pub fn start(line: &str) -> Child {
    Child::spawn(&mut command_of(format!("{BIN}/{line}").split_whitespace())).unwrap()
}

/// What `kubectl` or `helm` prints.
pub fn tool(line: &str) -> String {
    shell(&format!("export KUBECONFIG={KUBECONFIG}; {BIN}/{line}"))
}

pub struct ApiServer {
    _programs: [Child; 2],
}

impl ApiServer {
    pub fn start() -> Self {
        shell(
            "openssl genrsa -out accounts.key 2048; echo 'test,admin,1,system:masters' >tokens.csv",
        );
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": {"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": true}}],
            "users": [{"name": "test", "user": {"token": "test"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        });
        fs::write(KUBECONFIG, config.to_string()).unwrap();
        let etcd = start("etcd --data-dir=/tmp/etcd");
        let mut server = start(
            "kube-apiserver --etcd-servers=http://127.0.0.1:2379 --cert-dir=/tmp/certs --token-auth-file=tokens.csv
             --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
             --service-cluster-ip-range=10.0.0.0/24 --service-account-issuer=test
             --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key",
        );
        wait_for("the API server", || {
            anyhow::ensure!(server.is_running()?, server.output()?);
            std::thread::sleep(std::time::Duration::from_secs(2));
            let mut curl = command_of([
                "curl",
                "-skf",
                "-H",
                "Authorization: Bearer test",
                "https://127.0.0.1:6443/readyz",
            ]);
            Ok(curl.output()?.status.success().then_some(()))
        })
        .unwrap();
        Self {
            _programs: [server, etcd],
        }
    }
}

/// The chart's objects as a real API server keeps them.
fn accepted_objects() -> Vec<Value> {
    let _server = ApiServer::start();
    tool(
        "helm template aegis /job/bin/packaging/helm/aegis --set image.repository=aegis >chart.yaml",
    );
    let list = tool("kubectl create --validate=strict --warnings-as-errors -f chart.yaml -o json");
    serde_json::Deserializer::from_str(&list)
        .into_iter()
        .map(Result::unwrap)
        .collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// CRI-O's and Podman's default profile, for a container with these capabilities.
fn default_seccomp(capabilities: &[Value]) -> Value {
    let profile: Value =
        serde_json::from_slice(&fs::read("/usr/share/containers/seccomp.json").unwrap()).unwrap();
    let applies = |rule: &&Value| {
        items(&rule["includes"]["caps"]).all(|one| capabilities.contains(one))
            && !items(&rule["excludes"]["caps"]).any(|one| capabilities.contains(one))
            && (rule["includes"]["arches"].is_null()
                || items(&rule["includes"]["arches"]).any(|one| one == "amd64"))
    };
    let rules: Vec<_> = items(&profile["syscalls"]).filter(applies).collect();
    json!({"defaultAction": profile["defaultAction"], "syscalls": rules})
}

fn bind(source: &str, destination: &str, is_read_only: bool) -> Value {
    json!({"type": "bind", "source": source, "destination": destination, "options": ["rbind", if is_read_only { "ro" } else { "rw" }]})
}

/// Runs a pod's one container as a kubelet would have a runtime do. Its image is the guest's own
/// `/usr`, and the tarball.
fn run_pod(name: &str, pod: &Value) -> Child {
    let (container, bundle) = (&pod["containers"][0], format!("/tmp/{name}"));
    let context = &container["securityContext"];
    shell(&format!(
        "mkdir -p {bundle}/root/image {bundle}/config; cd {bundle}; : >config/aegis.toml
         tar -xf /job/bin/packages/*.tar.gz -C root/image; ln -s usr/lib usr/lib64 root/"
    ));
    let mut mounts = vec![
        json!({"type": "proc", "source": "proc", "destination": "/proc"}),
        json!({"type": "tmpfs", "source": "tmpfs", "destination": "/dev"}),
        json!({"type": "sysfs", "source": "sysfs", "destination": "/sys", "options": ["ro"]}),
        bind("/usr", "/usr", true),
    ];
    for mount in items(&container["volumeMounts"]) {
        let volume = items(&pod["volumes"])
            .find(|volume| volume["name"] == mount["name"])
            .unwrap();
        let source = volume["hostPath"]["path"]
            .as_str()
            .map_or(format!("{bundle}/config"), Into::into);
        fs::create_dir_all(&source).unwrap();
        mounts.push(bind(
            &source,
            mount["mountPath"].as_str().unwrap(),
            mount["readOnly"] == true,
        ));
    }
    assert!(context["capabilities"]["drop"] == json!(["ALL"]) && context["privileged"].is_null());
    let capabilities: Vec<Value> = items(&context["capabilities"]["add"])
        .map(|one| format!("CAP_{}", one.as_str().unwrap()).into())
        .collect();
    let shared = [
        ("pid", &pod["hostPID"]),
        ("network", &pod["hostNetwork"]),
        ("ipc", &pod["hostIPC"]),
    ];
    let own = shared
        .into_iter()
        .filter(|(_, is_shared)| **is_shared != true)
        .map(|(kind, _)| kind);
    let namespaces: Vec<_> = own
        .chain(["mount", "uts", "cgroup"])
        .map(|kind| json!({"type": kind}))
        .collect();
    let seccomp = (context["seccompProfile"]["type"] == "RuntimeDefault")
        .then(|| default_seccomp(&capabilities));
    let memory = container["resources"]["limits"]["memory"]
        .as_str()
        .unwrap()
        .strip_suffix("Mi")
        .unwrap();
    let mut config = json!({
        "ociVersion": "1.0.2",
        "root": {"path": "root", "readonly": context["readOnlyRootFilesystem"] == true},
        "mounts": mounts,
        "process": {
            "args": items(&container["command"]).chain(items(&container["args"])).collect::<Vec<_>>(),
            "cwd": "/",
            "env": ["PATH=/image/usr/bin:/usr/local/bin:/usr/bin"],
            "user": {"uid": context["runAsUser"], "gid": 0},
            "capabilities": {"bounding": capabilities, "effective": capabilities, "permitted": capabilities},
        },
        "linux": {
            "namespaces": namespaces,
            "cgroupsPath": format!("/kubepods/{name}"),
            "resources": {"memory": {"limit": memory.parse::<u64>().unwrap() << 20}},
            "maskedPaths": ["/proc/kcore", "/proc/keys", "/proc/timer_list", "/sys/firmware"],
            "readonlyPaths": ["/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"],
        },
    });
    if let Some(seccomp) = seccomp {
        config["linux"]["seccomp"] = seccomp;
    }
    fs::write(format!("{bundle}/config.json"), config.to_string()).unwrap();
    Child::spawn(Command::new("crun").args(["run", "--bundle", &bundle, name])).unwrap()
}

fn pid_of(name: &str) -> u32 {
    serde_json::from_str::<Value>(&shell(&format!("crun state {name}"))).unwrap()["pid"]
        .as_u64()
        .unwrap() as u32
}

/// The real collector, in namespaces of its own, with what Falco's least privileged pod has.
fn collector_in_a_container() -> Collector {
    let capabilities = ["BPF", "PERFMON", "SYS_RESOURCE", "SYS_PTRACE"];
    let pod = json!({
        "volumes": [{"name": "tracing", "hostPath": {"path": "/sys/kernel/tracing"}}],
        "containers": [{
            "command": Collector::sinsp_words(Collector::CANARIES, "%fd.name"),
            "volumeMounts": [{"name": "tracing", "mountPath": "/sys/kernel/tracing", "readOnly": true}],
            "resources": {"limits": {"memory": "1024Mi"}},
            "securityContext": {"runAsUser": 0, "capabilities": {"drop": ["ALL"], "add": capabilities}},
        }],
    });
    let mut child = run_pod("collector", &pod);
    child.wait_for_output("-- Start capture").unwrap();
    let mut collector = Collector::among(child, vec![pid_of("collector")])
        .unwrap()
        .capturing()
        .unwrap();
    collector.prints_canaries = true;
    collector
}

#[test]
fn an_api_server_accepts_the_chart_and_its_pod_protects_a_collector_in_another_container() {
    let objects = accepted_objects();
    let start = |name: &str, ready: &str| {
        let set = objects
            .iter()
            .find(|object| object["metadata"]["name"] == name)
            .unwrap();
        let mut pod = run_pod(name, &set["spec"]["template"]["spec"]);
        pod.wait_for_output(ready).unwrap();
        pod
    };
    let stop = |name: &str, mut pod: Child| {
        let readiness = format!(
            "nsenter --net --target {} curl -sf --retry 9 127.0.0.1:9464/readyz",
            pid_of(name)
        );
        let answer = shell(&format!("{readiness}; crun kill {name} TERM"));
        pod.finish().unwrap();
        answer
    };
    let collector = collector_in_a_container();

    let observer = start("aegis-observe", "observing sinsp-example");
    assert_control_loses(&collector, many_threads);
    assert!(stop("aegis-observe", observer).starts_with("only observing"));

    collector.drain().unwrap();
    let enforcer = start("aegis-enforce", "protecting sinsp-example");
    status_when("a protected collector", Status::is_protecting).unwrap();
    let (began_ms, status) = (
        aegis_daemon::record::now_ms(),
        assert_lossless_now(many_threads(&collector)),
    );
    let cgroup = Cgroup::new("tenant");
    let flood = aegis_rig::Flood::endless(8)
        .start_from(cgroup.command("aegis-rig"))
        .unwrap();
    status_when("the flood's cgroup", |now| {
        now.flood
            .as_ref()
            .is_some_and(|it| it.producer.cgroup.as_deref() == Some("/tenant"))
    })
    .unwrap();
    drop(flood);
    assert_eq!(
        (
            status.feeds[0].pid,
            report_since(began_ms, "sinsp-example").0
        ),
        (collector.pid, 0)
    );
    assert!(
        !enforcer.output().unwrap().contains(r#""warn""#),
        "{}",
        enforcer.output().unwrap()
    );
    assert_eq!(stop("aegis-enforce", enforcer), "attached\n");
    assert!(pins().is_empty());
    shell("crun kill collector KILL");
}
