//! `kernel.new_connections`, in each hook and in the daemon alone.

use std::io::ErrorKind;
use std::time::Duration;

use saip_tests::agent::anonymous;
use saip_tests::client::Client;
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::edge::TLS;
use saip_tests::namespace::{CLIENT, CLIENT_V6, Wire};
use saip_tests::packet::Segment;
use saip_tests::process::wait_until;
use saip_tests::site::Site;

use super::XDP;
use super::shut_out::assert_cannot_connect;
use crate::assert_holds;

const LIMIT: &str = "kernel.new_connections = '3/day'\n";
const BRIEF: Duration = Duration::from_millis(500);
/// The settings for each, and the hook that drops.
const ENFORCERS: [(&str, Option<&str>); 3] =
    [(XDP, Some("xdp")), ("", Some("socket_filter")), ("kernel.mode = 'off'\n", None)];

/// How many connections in a row are served, of at most five.
fn served(site: &Site, source: &str) -> usize {
    let ask = |_| Client::over(site.connect(source, BRIEF).ok()?, site.edge.is_tls).try_ask(anonymous()).ok();
    (0..5).map_while(ask).count()
}

fn add_addresses(site: &Site, addresses: &[String]) {
    for address in addresses {
        let suffix = if address.contains(':') { "48 dev eth0 nodad" } else { "24 dev eth0" };
        site.wire.client.ip(&format!("address add {address}/{suffix}"));
    }
}

#[test]
fn an_address_gets_its_connections_and_those_that_are_open_carry_on() {
    for (settings, hook) in ENFORCERS {
        let site = Site::start(&format!("{LIMIT}{TLS}{settings}"));
        add_addresses(&site, &["198.51.100.3".into(), "2001:db8:0:1::77".into()]);
        let mut open = site.client(CLIENT);
        assert_eq!(open.ask(anonymous()).status, 200);
        let sources = [CLIENT, "198.51.100.3", CLIENT_V6, "2001:db8:0:1::77"];
        assert_eq!(sources.map(|source| served(&site, source)), [2, 3, 3, 0], "{settings}");
        assert_eq!(open.ask(anonymous()).status, 200);

        // The kernel acts before the accept.
        assert_eq!(site.edge.count("/refused_connections"), if hook.is_some() { 0 } else { 4 });
        assert!(hook.is_none_or(|hook| site.edge.count(&format!("/kernel/{hook}/limited_packets")) >= 4));
        let line = "2001:db8:0:1::/64, paced: more connections than `kernel.new_connections` allows";
        wait_until("the status to show it", || site.edge.command("status").contains(line));
    }
}

#[test]
fn a_network_gets_sixteen_times_as_many() {
    for (settings, _) in ENFORCERS {
        let site = Site::start(&format!("kernel.new_connections = '1/day'\n{settings}"));
        let v4 = Vec::from_iter((10..27).map(|host| format!("198.51.100.{host}")));
        let v6 = Vec::from_iter((10..27).map(|subnet| format!("2001:db8:0:{subnet}::2")));
        for (sources, network) in [(v4, "198.51.100.0/24, paced"), (v6, "2001:db8::/48, paced")] {
            add_addresses(&site, &sources);
            assert!(sources[..16].iter().all(|source| site.client(source).ask(anonymous()).status == 200));
            assert_eq!(served(&site, &sources[16]), 0, "{settings}");
            wait_until("the status to show it", || site.edge.command("status").contains(network));
        }
    }
}

#[test]
fn the_bucket_fills_again_and_a_client_that_is_kept_waiting_gets_in() {
    let site = Site::start(&format!("{XDP}kernel.new_connections = '2/s'"));
    assert!((0..7).all(|_| site.edge.ask(anonymous()).status == 200));
    assert_eq!(
        (site.edge.count("/kernel/xdp/limited_packets") > 0, site.edge.count("/refused_connections")),
        (true, 0)
    );
}

#[test]
fn packets_with_a_forged_source_use_up_nothing() {
    for (settings, _) in &ENFORCERS[..2] {
        let (site, victim) = (Site::start(&format!("{LIMIT}{settings}")), "198.51.100.9");
        for port in 20_000..20_100 {
            let syn = Segment::syn(victim, port);
            syn.send();
            syn.then("").send();
            syn.then(&anonymous()).send();
        }
        assert_eq!(served(&site, CLIENT), 3);
        add_addresses(&site, &[victim.into()]);
        assert_eq!([(); 3].map(|()| site.client(victim).ask(anonymous()).status), [200; 3]);
    }
}

#[test]
fn connections_that_send_nothing_are_counted_by_the_daemon_and_then_dropped_by_the_kernel() {
    let (site, mut silent) = (Site::start(&format!("{LIMIT}{XDP}")), Vec::new());
    wait_until("a SYN to be dropped", || {
        site.connect(CLIENT, BRIEF)
            .map(|socket| silent.push(socket))
            .is_err_and(|error| error.kind() == ErrorKind::TimedOut)
    });
    assert!(site.edge.count("/refused_connections") > 0);
    wait_until("twice the burst to be left", || site.edge.count("/connections") == 6);
}

#[test]
fn proxies_spared_addresses_and_search_crawlers_are_exempt_and_observe_mode_limits_nobody() {
    let crawler =
        |purpose| format!("crawler = [{{ user_agent = 'Finder', purpose = '{purpose}', ranges = ['{CLIENT}'] }}]");
    for (exemption, expected) in [
        (format!("listen.trusted_proxies = ['{CLIENT}']"), 5),
        (format!("kernel.never_drop = ['{CLIENT}']"), 5),
        (format!("rule = [{{ subject = '{CLIENT}', action = 'allow' }}]"), 5),
        (crawler("search"), 5),
        (crawler("ai-training"), 3),
        ("mode = 'observe'".into(), 5),
    ] {
        for (settings, _) in [ENFORCERS[0], ENFORCERS[2]] {
            assert_eq!(served(&Site::start(&format!("{LIMIT}{settings}{exemption}")), CLIENT), expected, "{exemption}");
        }
    }
}

#[test]
fn a_search_crawlers_list_is_fetched_once_the_limit_bites_and_then_lets_it_in() {
    let wire = Wire::default();
    let list = wire.server.run(Directory::default);
    list.serve(200, "", CLIENT);
    let crawler =
        format!("crawler = [{{ user_agent = 'Finder', purpose = 'search', ranges = ['{}/list'] }}]", list.url);
    let site = Site::on(wire, &format!("{LIMIT}{XDP}{FETCHING}crawlers.catalogue = 'off'\n{crawler}"));
    assert_eq!((list.fetches(), served(&site, CLIENT_V6)), (0, 3));
    wait_until("the crawler to be exempt", || served(&site, CLIENT) == 5);
    assert_cannot_connect(&site, CLIENT_V6);
}

#[test]
fn top_the_dashboard_and_the_metrics_show_who_is_limited() {
    let site = Site::start(&format!("{LIMIT}{XDP}admin = {{ http = '127.0.0.1:9464', dashboard = '127.0.0.1:9465' }}"));
    assert_eq!(served(&site, CLIENT), 3);
    let page = |port, path| {
        let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
        String::from_utf8(site.wire.server.run(|| Client::new(([127, 0, 0, 1], port).into()).ask(request).body))
            .unwrap()
    };
    wait_until("the metric", || page(9464, "/metrics").contains("{measure=\"paced\",cause=\"new_connections\"} 1"));
    assert_holds(&page(9465, "/"), &format!("{CLIENT}/32</th><td>paced</td><td>more connections than"));
    assert_holds(&site.edge.command("top --once"), &format!("limited: {CLIENT}/32, paced: more connections than"));
}
