//! The files of `deploy/`, and the hosts that they are for.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, anonymous, signed};
use saip_tests::client::Client;
use saip_tests::edge::{Edge, Setup};
use saip_tests::namespace::{Namespace, require_root};
use saip_tests::origin;
use saip_tests::process::{PATIENCE, Process, built, in_repository, run, system, wait_until};
use saip_tests::redis::Redis;
use serde_json::{Value, json};

use super::{NO_ANSWERS, assert_dropped};

#[test]
fn a_rule_made_on_one_node_reaches_the_kernel_of_another() {
    require_root();
    let store = Redis::start("");
    let [first, second] = [(); 2].map(|()| Edge::start(&format!("{NO_ANSWERS}{}", store.setting())));
    first.command(&format!("block {ROGUE}"));
    second.process.logged("the fleet has changed a rule");
    assert_dropped(&mut second.client(), signed(ROGUE));
}

#[test]
fn an_inherited_socket_keeps_its_connections_through_a_restart() {
    require_root();
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let mut setup = Setup::new(&origin::echo(), &format!("{NO_ANSWERS}listen.address = '{address}'"));
    setup.wrapper = ["sh", "-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 >&2"#, "sh"].map(String::from).into();
    let manager = UnixDatagram::bind(setup.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let told = || {
        let mut text = [0; 64];
        manager.recv(&mut text).map(|len| String::from_utf8_lossy(&text[..len]).trim().to_owned()).unwrap()
    };
    for signal in [Signal::TERM, Signal::KILL, Signal::TERM] {
        let mut waiting = Client::new(address);
        waiting.write(signed(GOOD)).unwrap();
        let mut daemon = Process::start_on(
            setup.daemon().env("NOTIFY_SOCKET", setup.path("notify")),
            OwnedFd::from(socket.try_clone().unwrap()).into(),
        );
        assert_eq!((told(), waiting.reply().unwrap().verdict()), ("READY=1".into(), "200 pass".into()));
        run(Command::new(built("saip-edge")).args(["block", ROGUE, "--config"]).arg(setup.path("edge.toml"))).unwrap();
        assert_dropped(&mut Client::new(address), signed(ROGUE));
        daemon.signal(signal);
        daemon.wait();
        if signal == Signal::TERM {
            assert_eq!(told(), "STOPPING=1");
        }
    }
}

#[test]
fn the_package_installs_and_serves_and_systemd_accepts_its_units() {
    Namespace::default().enter();
    let folder = tempfile::tempdir().unwrap();
    let programs = built("saip-edge").with_file_name("");
    run(system(env!("CARGO"), "xtask package --from").arg(programs).arg("--out").arg(folder.path())).unwrap();
    // The host's own files, under a layer that takes every change.
    let script = r#"mkdir layer && mount -t tmpfs layer layer
        for name in etc usr var; do
            mkdir layer/$name layer/$name.work
            mount -t overlay layer -o "lowerdir=/$name,upperdir=layer/$name,workdir=layer/$name.work" /$name
        done
        mount -t tmpfs run /run
        rm -f /etc/dpkg/dpkg.cfg.d/*
        dpkg --install ./*.deb
        ls /usr/share/man/man1/saip-edge-block.1.gz /usr/share/bash-completion/completions/saip
        test -z "$(systemd-analyze verify --man=no saip-edge.service saip-edge.socket 2>&1 | tee /dev/stderr)"
        sed -i "s|http://127.0.0.1:3000|$0|" /etc/saip-edge/edge.toml
        printf '[dns]\nservers = ["127.0.0.1:9"]\ndnssec = "off"\n' >> /etc/saip-edge/edge.toml
        held=+bpf,+perfmon,+net_admin,+net_bind_service
        exec setpriv --reuid saip-edge --regid saip-edge --clear-groups --inh-caps $held --ambient-caps $held \
            $(sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/saip-edge.service)"#;
    let mut daemon =
        Process::start(system("unshare", "--mount sh -ec").args([script, &origin::echo()]).current_dir(folder.path()));
    wait_until("the daemon", || {
        assert_eq!(daemon.exit_status(), None);
        daemon.log().contains("listening on")
    });
    assert_eq!(Client::new(SocketAddr::from(([127, 0, 0, 1], 8080))).ask(anonymous()).verdict(), "200 anonymous");
}

#[test]
fn the_manifests_are_valid_and_the_daemon_enforces_in_the_kernel_as_their_container() {
    Namespace::default().enter();
    let (store, setup) = (Redis::start("requirepass sesame"), Setup::new("", ""));
    let manifests = setup.path("all.yaml");
    fs::write(&manifests, run(system("kubectl", "kustomize").arg(in_repository("deploy/kubernetes"))).unwrap())
        .unwrap();
    let peer = |name| Command::new(in_repository("target/peers/bin").join(name));
    assert_eq!(
        run(peer("kubernetes-validate").arg("--strict").arg(&manifests)).unwrap().matches("passed for").count(),
        5
    );
    let to_json =
        "import json, sys, yaml; print(json.dumps({it['kind']: it for it in yaml.safe_load_all(open(sys.argv[1]))}))";
    let all: Value = serde_json::from_str(&run(peer("python").args(["-c", to_json]).arg(&manifests)).unwrap()).unwrap();
    let container = &all["DaemonSet"]["spec"]["template"]["spec"]["containers"][0];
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
    let held: Vec<_> = security["capabilities"]["add"]
        .as_array()
        .unwrap()
        .iter()
        .map(|name| format!("CAP_{}", name.as_str().unwrap()))
        .collect();
    let process = json!({ "args": container["command"], "cwd": "/", "env": ["PATH=/bin"], "user": { "uid": security["runAsUser"], "gid": security["runAsGroup"] },
        "capabilities": { "bounding": held, "effective": held, "permitted": held }, "noNewPrivileges": security["allowPrivilegeEscalation"] == false });
    let bundle = json!({ "ociVersion": "1.0.0", "process": process, "root": { "path": "root", "readonly": security["readOnlyRootFilesystem"] },
        "mounts": volumes.chain(libraries).chain(system_mounts).collect::<Vec<_>>(), "linux": { "namespaces": [{ "type": "mount" }, { "type": "pid" }] } });
    fs::write(setup.path("config.json"), bundle.to_string()).unwrap();
    // The container ends with the namespace of processes that crun runs in. crun wants to see only cgroup v2.
    let crun = "mount -t cgroup2 -o ro none /sys/fs/cgroup && exec crun --root crun --cgroup-manager disabled run edge";
    let pod = Process::start(
        system("unshare", "--pid --mount-proc --kill-child sh -c").arg(crun).current_dir(setup.folder.path()),
    );
    pod.logged("listening on");

    let [front, probes] = [8080, 9464].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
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
