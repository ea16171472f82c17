//! Upstreams with several servers.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use rustix::process::Signal;
use saip_tests::agent::{anonymous, get};
use saip_tests::client::Client;
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{PATIENCE, Process, free_address, system, wait_until};
use serde_json::json;
use tempfile::TempDir;

use crate::assert_holds;

const POST: &str = "POST / HTTP/1.1\r\nHost: site.example\r\nContent-Length: 5\r\n\r\nhello";

/// An nginx that answers with its own address.
struct Server {
    process: Process,
    _folder: TempDir,
}

impl Server {
    fn start(address: SocketAddr) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {it};"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{ access_log off; {} server {{ listen {address}; return 200 '{address}'; }} }}",
            temporary.concat()
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let process = Process::start(system("nginx", "-c nginx.conf -p . -e stderr").current_dir(folder.path()));
        wait_until("nginx to listen", || std::net::TcpStream::connect(address).is_ok());
        Self { process, _folder: folder }
    }

    fn kill(mut self) {
        self.process.signal(Signal::KILL);
        self.process.wait();
    }
}

fn before_all(urls: &[String]) -> Edge {
    Edge::before("", &format!("workers = 1\nlisten.upstream = {urls:?}"))
}

fn url(address: SocketAddr) -> String {
    format!("http://{address}")
}

/// How often each body comes back. Every request has to be served.
#[track_caller]
fn answers(edge: &Edge, request: &str, count: usize) -> BTreeMap<String, usize> {
    let (mut client, mut counts) = (edge.client(), BTreeMap::new());
    for _ in 0..count {
        let reply = client.ask(request);
        assert_eq!(reply.status, 200);
        *counts.entry(String::from_utf8(reply.body).unwrap()).or_default() += 1;
    }
    counts
}

fn each(addresses: &[SocketAddr], count: usize) -> BTreeMap<String, usize> {
    addresses.iter().map(|address| (address.to_string(), count)).collect()
}

#[test]
fn requests_are_shared_and_a_dead_server_is_passed_over_until_it_is_back() {
    let addresses = [(); 3].map(|()| free_address());
    let [first, _second, _third] = addresses.map(Server::start);
    let edge = before_all(&addresses.map(url));
    assert_eq!(answers(&edge, &anonymous(), 30), each(&addresses, 10));

    first.kill();
    answers(&edge, POST, 3);
    assert_eq!(answers(&edge, POST, 20), each(&addresses[1..], 10));
    assert_eq!(edge.status()["upstreams_down"], json!([url(addresses[0])]));
    assert_holds(&edge.command("status"), &format!("{} is DOWN", url(addresses[0])));

    let _first = Server::start(addresses[0]);
    edge.process.logged("an upstream server is back");
    assert_eq!(answers(&edge, &anonymous(), 30), each(&addresses, 10));
    assert_eq!((edge.count("/upstream_failures"), &edge.status()["upstreams_down"]), (0, &json!([])));
}

#[test]
fn a_whole_body_reaches_the_next_server_whatever_that_speaks() {
    for (is_tls, is_http2) in [(false, false), (false, true), (true, true)] {
        let urls = [url(free_address()), "unix:absent.sock".into(), origin::echo_over(is_tls, is_http2)];
        let trust = if is_tls { "listen.upstream_ca_file = 'tls.crt'" } else { "" };
        let edge = Edge::before("", &format!("listen.upstreams = {{ 'site.example' = {urls:?} }}\n{trust}"));
        assert_eq!(edge.ask(POST).json()["body_start"], "hello");
    }
}

#[test]
fn an_outage_is_logged_once_and_a_server_that_is_down_is_still_tried_when_no_other_is_left() {
    let (addresses, metrics) = ([(); 2].map(|()| free_address()), free_address());
    let edge = Edge::before("", &format!("admin.http = '{metrics}'\nlisten.upstream = {:?}", addresses.map(url)));
    (0..40).for_each(|_| assert_eq!(edge.ask(anonymous()).status, 502));
    let scraped = String::from_utf8(Client::new(metrics).ask(get("/metrics", "")).body).unwrap();
    assert_holds(&scraped, "saip_upstream_servers_down 2\n");
    assert_holds(&scraped, "saip_upstream_failures_total 40\n");

    let _second = Server::start(addresses[1]);
    assert_eq!(answers(&edge, POST, 1), each(&addresses[1..], 1));
    edge.process.logged("an upstream server is back");
    assert_eq!(edge.process.log().matches("Connection refused").count(), 2);
}

#[test]
fn a_request_that_a_server_has_read_goes_to_no_other_and_three_such_put_it_down() {
    let (address, read) = (free_address(), Arc::new(AtomicUsize::new(0)));
    let (_server, relay) = (Server::start(address), TcpListener::bind("127.0.0.1:0").unwrap());
    let (edge, counted) = (before_all(&[url(relay.local_addr().unwrap()), url(address)]), read.clone());
    // As a container's port does while nothing listens inside.
    std::thread::spawn(move || {
        for stream in relay.incoming().flatten() {
            stream.set_read_timeout(Some(std::time::Duration::from_millis(50))).unwrap();
            let _ = stream.peek(&mut [0]);
            counted.fetch_add(1, Relaxed);
        }
    });
    let statuses = [(); 8].map(|()| edge.ask(POST).status);
    assert_eq!(statuses, [502, 200, 502, 200, 502, 200, 200, 200]);
    wait_until("two probes", || read.load(Relaxed) >= 5);
    assert_eq!(answers(&edge, POST, 4), each(&[address], 4));
}

#[test]
fn a_server_that_passes_its_probe_and_fails_again_is_down_at_once_and_the_log_names_it() {
    let (address, mute) = (free_address(), origin::scripted(|_, _| Ok(())));
    let (_server, edge) = (Server::start(address), before_all(&[mute.clone(), url(address)]));
    let failures = |count| (0..count).filter(|_| edge.ask(POST).status == 502).count();
    assert_eq!(failures(6), 3);
    edge.process.logged("an upstream server is back");
    assert_eq!(failures(4), 1);
    edge.process.logged(&format!("gave no valid answer upstream={mute} cause"));
}

#[test]
fn a_server_that_keeps_a_request_waiting_gets_no_more_than_the_others() {
    let (address, (arrived, has_arrived)) = (free_address(), mpsc::channel());
    let stuck = origin::scripted(move |_, client| {
        arrived.send(()).unwrap();
        client.line().map(drop)
    });
    let (_server, edge) = (Server::start(address), before_all(&[stuck, url(address)]));
    let mut waiting = edge.client();
    waiting.write(anonymous()).unwrap();
    has_arrived.recv_timeout(PATIENCE).unwrap();
    assert_eq!(answers(&edge, &anonymous(), 10), each(&[address], 10));
}

#[test]
fn mail_goes_to_the_first_server_that_takes_a_connection() {
    let [second, third] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let urls =
        [free_address(), second.local_addr().unwrap(), third.local_addr().unwrap()].map(|it| format!("smtp://{it}"));
    let edge = Edge::before("", &format!("listen.upstream = {urls:?}\nlisten.client_address = 'none'"));
    let mut sender = Client::new(edge.address);
    Client::over(second.accept().unwrap().0, false).write("220 second.example\r\n").unwrap();
    assert_holds(&sender.line().unwrap(), "220 second.example");
}

mod as_root {
    use saip_tests::namespace::Namespace;

    use super::*;

    #[test]
    fn a_name_with_several_addresses_is_a_group_that_follows_the_name() {
        Namespace::default().enter();
        let addresses = [2, 3, 4].map(|host| SocketAddr::from(([127, 0, 0, host], 3000)));
        let [first, _second, _third] = addresses.map(Server::start);
        let mut setup = Setup::new("http://app.example:3000", "workers = 1");
        let hosts = setup.path("hosts");
        let name = |addresses: &[SocketAddr]| {
            let lines = addresses.iter().map(|address| format!("{} app.example\n", address.ip()));
            std::fs::write(&hosts, String::from_iter(lines)).unwrap();
        };
        name(&addresses[..2]);
        let script = format!(r#"mount --bind {} /etc/hosts && RESOLV_MULTI=on exec "$@""#, hosts.display());
        setup.wrapper = ["unshare", "--mount", "sh", "-c", &script, "sh"].map(String::from).into();
        let edge = setup.start();
        wait_until("both addresses", || answers(&edge, &anonymous(), 10) == each(&addresses[..2], 5));

        first.kill();
        assert_eq!(answers(&edge, POST, 10), each(&addresses[1..2], 10));
        assert_eq!(edge.status()["upstreams_down"], json!(["http://app.example:3000 at 127.0.0.2"]));

        name(&addresses[1..]);
        wait_until("the new address", || answers(&edge, &anonymous(), 10) == each(&addresses[1..], 5));
        wait_until("the old address to be forgotten", || edge.status()["upstreams_down"] == json!([]));
    }
}
