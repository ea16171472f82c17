//! What Postfix learns of a client by XCLIENT.

use saip_tests::client::Client;
use saip_tests::dns::{Dns, Signing};
use saip_tests::namespace::Namespace;

use super::policy::Policy;
use super::sender::{HELO, Sender, edge_before};
use crate::assert_holds;

#[test]
fn postfix_gets_both_names_and_both_ends_of_the_clients_connection() {
    let namespace = Namespace::default();
    namespace.ip("address add 192.0.2.1/24 dev lo");
    namespace.enter();
    let pointers = "1 PTR good.acme.example.\n2 PTR unconfirmed.acme.example.\n4 PTR -bad.acme.example.";
    let dns = Dns::start(&[
        ("2.0.192.in-addr.arpa", Signing::Unsigned, pointers),
        ("acme.example", Signing::Unsigned, "good A 192.0.2.1\n-bad A 192.0.2.4"),
    ]);
    let (policy, postfix) = Policy::start("smtpd_client_restrictions = reject_unknown_reverse_client_hostname");
    let edge = edge_before(postfix.xclient, &dns.settings(dns.authority, "off"));
    let begin = |source| {
        let mut sender = Sender(Client::from(source, edge.address));
        assert_holds(&sender.reply(), "220 ");
        assert_eq!(sender.pipeline(&format!("EHLO {HELO}\r\nMAIL FROM:<>")), ["250"; 2]);
        sender.0.write("RCPT TO:<b@site.example>\r\n").unwrap();
        sender
    };

    for (source, name, reverse_name) in
        [("192.0.2.1", "good.acme.example", "good.acme.example"), ("192.0.2.2", "unknown", "unconfirmed.acme.example")]
    {
        let mut sender = begin(source);
        let known = policy.next().attributes;
        let ports = [sender.0.socket.local_addr().unwrap(), edge.address].map(|end| end.port().to_string());
        assert_eq!(
            ["client_address", "client_name", "reverse_client_name", "helo_name", "server_address"]
                .map(|it| &known[it]),
            [source, name, reverse_name, HELO, "127.0.0.1"]
        );
        assert_eq!(["client_port", "server_port"].map(|it| &known[it]), ports.each_ref());
        assert_holds(&sender.reply(), "250 ");
    }
    for nameless in ["192.0.2.3", "192.0.2.4"] {
        assert_holds(&begin(nameless).reply(), "cannot find your reverse hostname");
    }
}
