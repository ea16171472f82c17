//! The manifests for Kubernetes, and what their containers do with the rights that they get.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::client::Client;
use saip_tests::edge::Setup;
use saip_tests::namespace::{Namespace, require_root};
use saip_tests::origin;
use saip_tests::process::{Process, built, in_repository, run, system};
use saip_tests::redis::Redis;
use serde_json::{Value, json};

use super::assert_dropped;

/// By kind. Those of Kubernetes' own kinds have to be valid.
fn read(manifests: &str) -> Value {
    let (folder, peer) =
        (tempfile::tempdir().unwrap(), |name| Command::new(in_repository("target/peers/bin").join(name)));
    let [all, own] = ["all.yaml", "own.yaml"].map(|name| folder.path().join(name));
    let own_kinds = Vec::from_iter(manifests.split("\n---\n").filter(|it| !it.contains("kind: PodMonitor")));
    fs::write(&all, manifests).and(fs::write(&own, own_kinds.join("\n---\n"))).unwrap();
    let validated = run(peer("kubernetes-validate").arg("--strict").arg(own)).unwrap();
    assert_eq!(validated.matches("passed for").count(), own_kinds.len());
    let to_json =
        "import json, sys, yaml; print(json.dumps({it['kind']: it for it in yaml.safe_load_all(open(sys.argv[1]))}))";
    serde_json::from_str(&run(peer("python").args(["-c", to_json]).arg(all)).unwrap()).unwrap()
}

fn kustomized() -> Value {
    read(&run(system("kubectl", "kustomize").arg(in_repository("deploy/kubernetes"))).unwrap())
}

fn pod(all: &Value) -> &Value {
    &all["DaemonSet"]["spec"]["template"]["spec"]
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().unwrap().iter().map(|text| text.as_str().unwrap())
}

#[test]
fn the_manifests_are_valid_and_the_daemon_enforces_in_the_kernel_as_their_container() {
    assert_enforces(&kustomized(), 8080);
}

#[test]
fn a_pod_takes_the_packages_state_for_itself_alone_unless_a_daemon_is_using_that() {
    require_root();
    let (all, folder) = (kustomized(), tempfile::tempdir().unwrap());
    let (container, state) = (&pod(&all)["initContainers"][0], folder.path());
    let held = texts(&container["securityContext"]["capabilities"]["add"]).map(|name| format!(",+{name}"));
    let limited = format!("--bounding-set=-all{}", String::from_iter(held).to_lowercase());
    let initialize = || run(system("setpriv", &limited).args(texts(&container["command"])).current_dir(state));
    let script = "mkdir -m 700 nonces && touch lock nonces/0 && chmod 755 . && chown -R 65534:65534 .";
    run(system("sh", "-c").arg(script).current_dir(state)).unwrap();
    let owners = || [".", "nonces/0"].map(|name| state.join(name).metadata().unwrap().uid());

    let lock = File::open(state.join("lock")).unwrap();
    lock.lock().unwrap();
    assert_eq!((initialize().is_ok(), owners()), (false, [65534; 2]));
    lock.unlock().unwrap();
    assert_eq!((initialize().is_ok(), owners()), (true, [0; 2]));
    assert_eq!(state.metadata().unwrap().mode() & 0o777, 0o700);
}

/// Runs the DaemonSet's container in crun.
fn assert_enforces(all: &Value, port: u16) {
    Namespace::default().enter();
    let (store, setup) = (Redis::start("requirepass sesame"), Setup::new("", ""));
    let container = &pod(all)["containers"][0];
    let (security, mounts) = (&container["securityContext"], container["volumeMounts"].as_array().unwrap());
    assert_eq!((&security["capabilities"]["drop"], &security["privileged"]), (&json!(["ALL"]), &Value::Null));

    let mut config: toml::Table = fs::read_to_string(setup.path("edge.toml")).unwrap().parse().unwrap();
    let shipped = all["ConfigMap"]["data"]["edge.toml"]
        .as_str()
        .unwrap()
        .replace("http://site.default.svc.cluster.local", &origin::echo());
    config.extend(
        shipped
            .replace("saip-store.saip-edge.svc.cluster.local:6379", &store.address.to_string())
            .replace("[kernel]", "[kernel]\nanswers_per_second = 0")
            .parse::<toml::Table>()
            .unwrap(),
    );
    ["config", "password", "state", "root/bin", "root/dev"]
        .iter()
        .for_each(|name| fs::create_dir_all(setup.path(name)).unwrap());
    fs::write(setup.path("config/edge.toml"), config.to_string())
        .and(fs::write(setup.path("password/password"), "sesame"))
        .unwrap();
    let bind = |source: Value, place: &Value, is_read_only: bool| json!({ "source": source, "destination": place, "type": "bind", "options": ["rbind", if is_read_only { "ro" } else { "rw" }] });
    let volumes = mounts.iter().map(|mount| {
        bind(json!(setup.path(mount["name"].as_str().unwrap())), &mount["mountPath"], mount["readOnly"] == true)
    });
    let libraries = ["/lib", "/lib64"]
        .into_iter()
        .filter(|path| fs::exists(path).unwrap())
        .map(|path| bind(json!(path), &json!(path), true));
    let system_mounts = [
        json!({ "destination": "/proc", "type": "proc", "source": "proc" }),
        bind(json!("/sys"), &json!("/sys"), true),
        bind(json!(built("saip-edge")), &json!("/bin/saip-edge"), true),
    ];
    let held = Vec::from_iter(texts(&security["capabilities"]["add"]).map(|name| format!("CAP_{name}")));
    let process = json!({ "args": container["command"], "cwd": "/", "env": ["PATH=/bin"], "user": { "uid": security["runAsUser"], "gid": security["runAsGroup"] },
        "capabilities": { "bounding": held, "effective": held, "permitted": held }, "noNewPrivileges": security["allowPrivilegeEscalation"] == false });
    let bundle = json!({ "ociVersion": "1.0.0", "process": process, "root": { "path": "root", "readonly": security["readOnlyRootFilesystem"] },
        "mounts": volumes.chain(libraries).chain(system_mounts).collect::<Vec<_>>(), "linux": { "namespaces": [{ "type": "mount" }, { "type": "pid" }] } });
    fs::write(setup.path("config.json"), bundle.to_string()).unwrap();
    // The container ends with the namespace of processes that crun runs in. crun wants to see only cgroup v2.
    let crun = "mount -t cgroup2 -o ro none /sys/fs/cgroup && exec crun --root crun --cgroup-manager disabled run edge";
    let running = Process::start(
        system("unshare", "--pid --mount-proc --kill-child sh -c").arg(crun).current_dir(setup.folder.path()),
    );
    running.logged("listening on");

    let [front, probes] = [port, 9464].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    for probe in ["livenessProbe", "readinessProbe"] {
        assert_eq!(
            Client::new(probes)
                .ask(saip_tests::agent::get(container[probe]["httpGet"]["path"].as_str().unwrap(), ""))
                .status,
            200
        );
    }
    run(Command::new(built("saip-edge")).args(["block", ROGUE, "--socket"]).arg(setup.path("state/admin.sock")))
        .unwrap();
    assert_dropped(&mut Client::new(front), signed(ROGUE));
    assert_eq!(Client::new(front).ask(signed(GOOD)).verdict(), "200 pass");
}

mod helm {
    use super::*;
    use crate::assert_holds;

    fn render(values: &Value) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, values.to_string()).unwrap();
        let mut helm = Command::new(in_repository("target/helm/bin/helm"));
        helm.args(["template", "saip", "--namespace", "saip-edge", "--values"]).arg(file.path());
        run(helm.arg(in_repository("deploy/helm")))
    }

    fn config(all: &Value) -> toml::Table {
        all["ConfigMap"]["data"]["edge.toml"].as_str().unwrap().parse().unwrap()
    }

    #[test]
    fn the_charts_defaults_enforce_and_own_the_state_as_the_plain_manifests_do() {
        let all = read(&render(&json!({})).unwrap());
        assert_eq!(pod(&all)["initContainers"], pod(&kustomized())["initContainers"]);
        assert_eq!(all["Secret"]["metadata"]["name"], pod(&all)["volumes"][2]["secret"]["secretName"]);
        assert_eq!(all["Service"]["spec"]["selector"], all["StatefulSet"]["spec"]["template"]["metadata"]["labels"]);
        assert_enforces(&all, 8080);
    }

    #[test]
    fn the_chart_gives_a_pod_what_xdp_a_low_port_and_an_outside_store_need() {
        let all = read(
            &render(&json!({
                "image": { "repository": "registry.example/edge", "tag": "7" },
                "config": "[[listen]]\naddress = '[::]:80'\nupstream = 'http://site.default.svc.cluster.local'\n[kernel]\nmode = 'require'",
                "xdp": { "interfaces": ["lo"] },
                "lowPorts": true,
                "store": { "urls": ["redis://saip-store.saip-edge.svc.cluster.local:6379"], "passwordSecret": "outside" },
                "podMonitor": { "enabled": true },
            }))
            .unwrap(),
        );
        assert_eq!([&all["StatefulSet"], &all["Secret"]], [&Value::Null; 2]);
        assert_eq!(pod(&all)["containers"][0]["image"], "registry.example/edge:7");
        assert_eq!(all["PodMonitor"]["spec"]["selector"], all["DaemonSet"]["spec"]["selector"]);
        assert_eq!(config(&all)["kernel"]["interfaces"], vec!["lo"].into());
        assert_enforces(&all, 80);
    }

    #[test]
    fn pods_are_replaced_only_for_what_a_reload_cannot_apply() {
        let pods = |config: &str, has_store: bool| {
            let rendered = render(&json!({ "config": config, "store": { "enabled": has_store } })).unwrap();
            rendered.lines().find(|line| line.contains("saip-edge/fixed")).unwrap().to_owned()
        };
        let others = [pods("mode = 'observe'", true), pods("workers = 4", true), pods("", false)];
        assert_eq!(others.map(|other| other == pods("", true)), [true, false, false]);
    }

    #[test]
    fn the_chart_can_do_without_a_store_and_names_a_mistake_in_its_values() {
        let all = read(&render(&json!({ "store": { "enabled": false } })).unwrap());
        assert!(!config(&all).contains_key("fleet") && all["StatefulSet"].is_null());
        for (values, cause) in [
            (json!({ "config": "[[listen" }), "`config` is not TOML"),
            (json!({ "config": "[[listen]]\naddress = '[::]:443'" }), "needs lowPorts=true"),
            (json!({ "image": { "tag": 1.10 } }), "/image/tag"),
            (json!({ "store": { "enable": false } }), "enable"),
            (json!({ "store": { "maxMemory": "1Gi" } }), "maxMemory"),
        ] {
            assert_holds(&render(&values).unwrap_err(), cause);
        }
    }
}
