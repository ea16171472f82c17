//! The packages and the units, and the hosts that they are for.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, anonymous, get, signed};
use saip_tests::client::Client;
use saip_tests::edge::{Edge, Setup};
use saip_tests::namespace::{Namespace, require_root};
use saip_tests::origin;
use saip_tests::process::{PATIENCE, Process, built, run, system, wait_until};
use saip_tests::redis::Redis;

use super::{NO_ANSWERS, assert_dropped};

/// Passes the standard input on as systemd passes a socket.
const SOCKET_ACTIVATION: [&str; 4] = ["sh", "-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 >&2"#, "sh"];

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
    setup.wrapper = SOCKET_ACTIVATION.map(String::from).into();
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
fn the_removal_of_an_inherited_socket_needs_a_restart() {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let mut setup = Setup::new(&origin::echo(), &format!("listen.address = '{address}'"));
    setup.wrapper = SOCKET_ACTIVATION.map(String::from).into();
    let edge = Edge::once_listening(Process::start_on(&mut setup.daemon(), OwnedFd::from(socket).into()), setup);
    edge.reload("");
    assert_eq!(edge.process.logged(&format!("the change to [[listen]] on {address} needs ")), "a restart");
    assert_eq!((edge.verdict(signed(GOOD)), &edge.status()["remedy"]), ("200 pass".into(), &"restart".into()));
}

#[test]
fn the_packages_install_and_serve_and_systemd_accepts_their_units() {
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
        mkdir -p /var/lib/saip-edge/nonces && touch /var/lib/saip-edge/lock
        dpkg --install ./*.deb
        ls /usr/share/man/man1/saip-edge-block.1.gz /usr/share/bash-completion/completions/saip
        test -z "$(systemd-analyze verify --man=no saip-edge.service saip-edge.socket saip-registry.service 2>&1 | tee /dev/stderr)"
        sed -i "s|http://127.0.0.1:3000|$0|" /etc/saip-edge/edge.toml
        printf '[dns]\nservers = ["127.0.0.1:9"]\ndnssec = "off"\n' >> /etc/saip-edge/edge.toml
        echo 'OPTIONS="--listen 127.0.0.1:80 --dns 127.0.0.1:9 --dnssec off"' >> /etc/default/saip-registry
        . /etc/default/saip-registry
        eval setpriv --reuid saip-registry --regid saip-registry --clear-groups \
            --inh-caps +net_bind_service --ambient-caps +net_bind_service \
            $(sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/saip-registry.service) &
        held=+bpf,+perfmon,+net_admin,+net_bind_service
        exec setpriv --reuid saip-edge --regid saip-edge --clear-groups --inh-caps $held --ambient-caps $held \
            --pdeathsig KILL \
            $(sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/saip-edge.service)"#;
    let mut daemon = Process::start(
        system("unshare", "--pid --mount-proc --kill-child sh -ec")
            .args([script, &origin::echo()])
            .current_dir(folder.path()),
    );
    wait_until("both servers", || {
        assert_eq!(daemon.exit_status(), None);
        daemon.log().matches("listening on").count() == 2
    });
    assert_eq!(Client::new(SocketAddr::from(([127, 0, 0, 1], 8080))).ask(anonymous()).verdict(), "200 anonymous");
    assert_eq!(Client::new(SocketAddr::from(([127, 0, 0, 1], 80))).ask(get("/absent", "")).status, 404);
}
