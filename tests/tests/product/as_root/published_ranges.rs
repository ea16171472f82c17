//! A built-in crawler's list at its real URL, in a namespace where that host and port are the test's own.

use std::net::TcpListener;

use saip_tests::directory::Directory;
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::Setup;
use saip_tests::namespace::Namespace;
use saip_tests::{origin, tls};

use crate::crawlers::{GPTBOT, OTHER, OWN, account};

#[test]
fn a_built_in_list_is_fetched_from_its_operator_when_its_crawler_first_comes() {
    Namespace::default().enter();
    let dns = Dns::start(&[("com", Signing::Unsigned, "openai A 127.0.0.1")]);
    let identity = rcgen::generate_simple_self_signed(["openai.com".into()]).unwrap();
    let server = Directory::on(TcpListener::bind("127.0.0.1:443").unwrap(), tls::server_as(&identity, "http/1.1"));
    server.serve(200, "", r#"{"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}]}"#);
    let settings = "directories = { ca_file = 'openai.crt', allow_networks = ['127.0.0.1'] }
        listen.trusted_proxies = ['127.0.0.2']
        access_log.file = 'access.log'";
    let setup = Setup::new(&origin::echo(), &(dns.settings(dns.authority, "off") + settings));
    std::fs::write(setup.path("openai.crt"), identity.cert.pem()).unwrap();
    let edge = setup.start();
    assert_eq!(server.fetches(), 0);
    assert_eq!(account(&edge, OWN[0], GPTBOT), "200 anonymous GPTBot confirmed");
    assert_eq!(account(&edge, OTHER[0], GPTBOT), "200 anonymous GPTBot impostor");
    assert_eq!(*server.requests.lock(), ["GET /gptbot.json HTTP/1.1"]);
}
