//! A revocation's way from one registry, through another, into an edge's kernel.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use saip_tests::edge::Edge;
use saip_tests::namespace::Namespace;
use saip_tests::process::wait_until;
use saip_tests::registry::{Registrant, Registry};
use saip_tests::vendor::ZONE;

use super::{NO_ANSWERS, assert_dropped};

/// The promise to vendors. The two waits on the way are half a second each.
const PROMISE: Duration = Duration::from_secs(5);

#[test]
fn an_instance_revoked_at_one_registry_is_dropped_in_the_kernel_of_an_edge_that_follows_another() {
    Namespace::default().enter();
    let acme = Registrant::default();
    let [mut home, between, mut followed] = Registry::federation(&acme.dns);
    for registry in [&home, &followed] {
        acme.at(registry, &format!("register {ZONE}")).unwrap();
    }
    acme.enrol(&home, &["one", "two", "three", "sibling"], "");
    acme.at(&followed, "enrol lines").unwrap();
    let edge = Edge::start(&format!("{}{NO_ANSWERS}kernel.mode = 'require'", acme.settings(&followed, "")));
    let request = |name| acme.vendor.get("/", name);
    let revoke = |registry: &Registry, name| acme.at(registry, &format!("revoke {ZONE}.crawler.{name}")).unwrap();
    let assert_dropped_soon = |edge: &Edge, name| {
        let (since, drops) = (Instant::now(), edge.count("/kernel/socket_filter/dropped_requests"));
        wait_until("the drop", || edge.client().try_ask(request(name)).is_err());
        println!("{name} was dropped after {:?}", since.elapsed());
        assert!(since.elapsed() < PROMISE, "{:?}", since.elapsed());
        assert_dropped(&mut edge.client(), request(name));
        assert_eq!(edge.count("/kernel/socket_filter/dropped_requests"), drops + 2);
        assert_eq!(edge.verdict(request("sibling")), "200 pass");
    };
    assert_eq!(["one", "two", "three"].map(|name| edge.verdict(request(name))), ["200 pass"; 3]);

    revoke(&home, "one");
    assert_dropped_soon(&edge, "one");

    // Nobody reaches the vendor's registry, and both ends crash meanwhile.
    home.link.cut();
    revoke(&home, "two");
    home.start();
    followed.start();
    let is_down = |peer: &serde_json::Value| peer["key"] == home.key && peer["down_since"].is_u64();
    wait_until("the peers to miss it", || [&between, &followed].iter().all(|it| it.members().iter().any(is_down)));
    assert_eq!(edge.verdict(request("two")), "200 pass");
    home.link.heal();
    assert_dropped_soon(&edge, "two");
    let availability = |peer: &serde_json::Value| peer["availability"].as_f64().filter(|_| peer["key"] == home.key);
    assert!(between.members().iter().find_map(availability).is_some_and(|share| share > 0.0 && share < 1.0));

    // The edge is away, and the revocation is left only at the third registry.
    let (mut edge, third) = (edge, format!("{ZONE}.crawler.three"));
    edge.process.signal(Signal::KILL);
    edge.process.wait();
    followed.process = None;
    revoke(&home, "three");
    wait_until("the third registry", || between.lookup(&third)["is_revoked"] == true);
    home.process = None;
    followed.start();
    let edge = edge.setup.start();
    assert_dropped(&mut edge.client(), request("one"));
    assert_dropped_soon(&edge, "three");
}
