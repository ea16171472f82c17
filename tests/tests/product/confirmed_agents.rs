//! Rules on agents that have no key of their own, and that are confirmed by their address or a client certificate.

use std::io::BufReader;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use saip_tests::agent::{get, signed_with};
use saip_tests::client::{Client, Reply};
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, Setup};
use saip_tests::process::wait_until;
use saip_tests::redis::Redis;
use saip_tests::vendor::{Vendor, with_lines};
use saip_tests::{origin, tls};

use crate::assert_each;

/// The addresses that DNS confirms for every agent here, and one that it does not.
const OWN: [&str; 3] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
const IMPOSTOR: &str = "198.51.100.1";

#[derive(Clone, Copy, Debug)]
enum Evidence {
    /// A SAIP claim, from the networks of a vendor that publishes no key.
    PublishedNetwork,
    /// A SAIP claim, with a token that the vendor has given to a network.
    DelegatedNetwork,
    /// The `User-Agent` of a `[[crawler]]`.
    ReverseDns,
}

const ALL: [Evidence; 3] = [Evidence::PublishedNetwork, Evidence::DelegatedNetwork, Evidence::ReverseDns];

impl Evidence {
    fn vendor(self) -> &'static str {
        match self {
            Self::PublishedNetwork => "keyless.example",
            Self::DelegatedNetwork => "vendor.example",
            Self::ReverseDns => "search.example",
        }
    }

    fn id(self) -> String {
        format!("{}.crawler.one", self.vendor())
    }
}

/// The vendors' side: their records, and the requests that they make.
struct Agents {
    dns: Dns,
    delegating: Vendor,
}

impl Agents {
    fn start() -> Self {
        let delegating = Vendor::default();
        let mut records = delegating.keygen("master", "--vendor-wide");
        delegating.keygen("delegate", "");
        let token =
            delegating.saip("delegate --key master --to ip:192.0.2.0/24 --subject vendor.example.*.* --paths /*");
        std::fs::write(delegating.path("token"), token).unwrap();
        records += "_saip.keyless TXT \"v=saip1; ip=192.0.2.0/24\"\n";
        records.extend(OWN.map(|address| format!("crawl.search A {address}\n")));
        let reverse = "*.2.0.192 PTR crawl.search.example.";
        let dns = Dns::start(&[("example", Signing::Unsigned, &records), ("in-addr.arpa", Signing::Unsigned, reverse)]);
        Self { dns, delegating }
    }

    fn edge(&self, settings: &str) -> Edge {
        Edge::start(&format!(
            "{}kernel.mode = 'off'
             listen.trusted_proxies = ['127.0.0.2']
             crawler = [{{ user_agent = 'SearchBot', domains = ['search.example'], id = 'search.example.crawler.one' }}]
             {settings}",
            self.dns.settings(self.dns.authority, "off")
        ))
    }

    fn request(&self, evidence: Evidence) -> String {
        match evidence {
            Evidence::PublishedNetwork => signed_with(2, &evidence.id()),
            Evidence::DelegatedNetwork => self.delegating.get("/", "delegate --token token"),
            Evidence::ReverseDns => get("/", "User-Agent: SearchBot/1.0\r\n"),
        }
    }

    fn ask(&self, edge: &Edge, evidence: Evidence, client: &str) -> Reply {
        ask_from(edge, client, &self.request(evidence))
    }

    /// The verdicts on one request from each of the agent's addresses.
    fn verdicts(&self, edge: &Edge, evidence: Evidence) -> String {
        OWN.map(|client| self.ask(edge, evidence, client).verdict()).join(", ")
    }
}

const ALL_SERVED: &str = "200 partial, 200 partial, 200 partial";
const TWO_SERVED: &str = "200 partial, 200 partial, 429 throttled";

fn ask_from(edge: &Edge, client: &str, request: &str) -> Reply {
    Client::from("127.0.0.2", edge.address).ask(with_lines(request, &format!("X-Forwarded-For: {client}\r\n")))
}

#[test]
fn a_degraded_agent_is_served_in_the_lower_class_and_under_its_limit() {
    let agents = Agents::start();
    assert_each(ALL, &["class 0, then 429"], |&evidence| {
        let edge = agents.edge("classes.anonymous = '1/day'");
        let ask = || agents.ask(&edge, evidence, OWN[0]);
        assert_eq!([ask(), ask()].map(|reply| reply.upstream("saip-class")), ["2"; 2], "{evidence:?}");
        edge.command(&format!("degrade {} --class 0", evidence.id()));
        format!("class {}, then {}", ask().upstream("saip-class"), ask().status)
    });
}

#[test]
fn a_degraded_agent_is_refused_where_its_new_class_is() {
    let agents = Agents::start();
    for (settings, class) in [("path = [{ class = 2 }]", 0), ("classes.unverified = 'reject'", 1)] {
        let edge = agents.edge(settings);
        assert_each(ALL, &["403"], |&evidence| {
            assert_eq!(agents.verdicts(&edge, evidence), ALL_SERVED, "{evidence:?}");
            edge.command(&format!("degrade {}.*.* --class {class}", evidence.vendor()));
            agents.ask(&edge, evidence, OWN[0]).status.to_string()
        });
    }
}

#[test]
fn a_throttle_is_shared_by_all_the_agents_addresses() {
    let agents = Agents::start();
    for rule in ["crawler.one --rate 2/day", "*.* --rate 2/day", "*.* --rate 2/day --per instance"] {
        let edge = agents.edge("");
        assert_each(ALL, &[TWO_SERVED], |&evidence| {
            assert_eq!(agents.verdicts(&edge, evidence), ALL_SERVED, "{evidence:?}");
            edge.command(&format!("throttle {}.{rule}", evidence.vendor()));
            agents.verdicts(&edge, evidence)
        });
        assert_eq!(ask_from(&edge, OWN[0], &get("/", "")).verdict(), "200 anonymous");
    }
}

#[test]
fn an_impostor_does_not_use_up_the_agents_throttle() {
    let agents = Agents::start();
    for (settings, impostors_statuses) in [("", [403; 3]), ("classes.unverified = 'unlimited'", [200, 200, 429])] {
        let edge = agents.edge(settings);
        assert_each(ALL, &[TWO_SERVED], |&evidence| {
            edge.command(&format!("throttle {} --rate 2/day", evidence.id()));
            assert_eq!([(); 3].map(|()| agents.ask(&edge, evidence, IMPOSTOR).status), impostors_statuses);
            agents.verdicts(&edge, evidence)
        });
    }
}

#[test]
fn a_replay_does_not_use_up_the_agents_throttle() {
    let agents = Agents::start();
    let edge = agents.edge("");
    assert_each([Evidence::PublishedNetwork, Evidence::DelegatedNetwork], &[TWO_SERVED], |&evidence| {
        edge.command(&format!("throttle {} --rate 3/day", evidence.id()));
        let request = agents.request(evidence);
        let verdicts = OWN.map(|client| ask_from(&edge, client, &request).verdict());
        assert_eq!(verdicts, ["200 partial", "403 nonce_reused", "403 nonce_reused"]);
        agents.verdicts(&edge, evidence)
    });
}

#[test]
fn an_allow_needs_a_signature_to_lift_a_throttle() {
    let agents = Agents::start();
    let edge = agents.edge("");
    assert_each(ALL, &[TWO_SERVED], |&evidence| {
        edge.command(&format!("throttle {}.*.* --rate 2/day", evidence.vendor()));
        edge.command(&format!("allow {}", evidence.id()));
        agents.verdicts(&edge, evidence)
    });
}

#[test]
fn a_throttle_holds_over_the_whole_fleet() {
    let (agents, store) = (Agents::start(), Redis::start(""));
    let nodes = [(); 3].map(|()| agents.edge(&store.setting()));
    for evidence in ALL {
        nodes[0].command(&format!("throttle {} --rate 2/day", evidence.id()));
    }
    wait_until("the rules to spread", || {
        nodes.iter().all(|node| node.status()["rules"].as_array().unwrap().len() == ALL.len())
    });
    assert_each(ALL, &[TWO_SERVED], |&evidence| {
        [0, 1, 2].map(|place| agents.ask(&nodes[place], evidence, OWN[place]).verdict()).join(", ")
    });
}

#[test]
fn a_client_certificate_confirms_an_agent_for_a_degrade_and_a_throttle() {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    let dns = Dns::start(&[]);
    let listener = "listen.tls = { certificate = 'tls.crt', key = 'tls.key', client_ca_file = 'ca.crt' }";
    let setup = Setup::new(&origin::echo(), &(dns.settings(dns.authority, "off") + listener));
    std::fs::write(setup.path("ca.crt"), authority.pem()).unwrap();
    let edge = setup.start();

    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["vendor.example".into()]).unwrap().signed_by(&key, &authority).unwrap();
    let config =
        tls::client_builder().with_client_auth_cert(vec![certificate.into()], key.serialize_der().try_into().unwrap());
    let session = rustls::ClientConnection::new(config.unwrap().into(), tls::name()).unwrap();
    let socket = edge.client().socket;
    let stream = rustls::StreamOwned::new(session, socket.try_clone().unwrap());
    let mut client = Client { stream: BufReader::new(Box::new(stream)), socket };
    let mut status_and_class = || {
        let reply = client.ask(signed_with(2, "vendor.example.crawler.one"));
        (reply.status, reply.upstream("saip-class"))
    };

    assert_eq!(status_and_class(), (200, "2".into()));
    edge.command("degrade vendor.example.*.* --class 0");
    edge.command("throttle vendor.example.*.* --rate 1/day");
    assert_eq!([status_and_class(), status_and_class()], [(200, "0".into()), (429, String::new())]);
}
