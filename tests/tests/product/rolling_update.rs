//! Nodes that stop one at a time, behind a balancer that checks `/readyz`.

use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;
use saip_tests::agent::{GOOD, get, signed};
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::process::{Process, free_address, system, wait_until};

fn readiness(probes: SocketAddr) -> u16 {
    Client::new(probes).ask(get("/readyz", "")).status
}

#[test]
fn a_node_serves_while_it_is_unready_and_an_interrupt_ends_that() {
    let probes = free_address();
    let mut edge = Edge::start(&format!("admin.http = '{probes}'\ntimeouts.unready = 0"));
    edge.reload(&format!("admin.http = '{probes}'\ntimeouts.unready = '1h'"));
    assert_eq!(readiness(probes), 200);
    edge.process.signal(Signal::TERM);
    edge.process.logged("not ready");
    assert_eq!((readiness(probes), edge.verdict(signed(GOOD))), (503, "200 pass".into()));
    edge.process.signal(Signal::INT);
    assert!(edge.process.wait().success());
}

#[test]
fn haproxy_loses_no_request_to_a_rolling_update() {
    let (front, places) = (free_address(), [(); 2].map(|()| (free_address(), free_address())));
    let nodes = places.map(|(address, probes)| {
        Edge::start(&format!("listen.address = '{address}'\nadmin.http = '{probes}'\ntimeouts.unready = '3s'"))
    });
    let servers = places.map(|(address, probes)| format!("server n{0} {address} check port {0}\n", probes.port()));
    // Without retries, which would hide a refused connection.
    let config = format!(
        "listen front
            bind {front}
            retries 0
            timeout connect 20s
            timeout client 20s
            timeout server 20s
            timeout check 20s
            option httpchk GET /readyz
            default-server inter 100ms fall 2 rise 1
            {}",
        servers.concat()
    );
    let path = nodes[0].setup.path("haproxy.cfg");
    std::fs::write(&path, config).unwrap();
    let balancer = Process::start(system("haproxy", "-db -f").arg(path));
    wait_until("the balancer", || TcpStream::connect(front).is_ok());

    let is_done = AtomicBool::new(false);
    let updated = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                assert_eq!(Client::new(front).ask(signed(GOOD)).verdict(), "200 pass");
            }
        });
        let updated = scope.spawn(|| {
            nodes.map(|node| {
                let node = node.restart_after(Signal::TERM);
                wait_until("the balancer to use it", || node.count("/requests/pass") > 0);
                node
            })
        });
        let updated = updated.join();
        is_done.store(true, Relaxed);
        updated
    });
    let _nodes = updated.unwrap();
    assert_eq!(balancer.log().matches("is DOWN").count(), 2);
}
