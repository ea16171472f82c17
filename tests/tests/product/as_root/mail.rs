//! The SMTP listener, in front of Postfix.

mod policy;
mod sender;
mod waits;
mod xclient;

use saip_proto::{AgentId, Context, KeyProof};
use saip_tests::agent::{self, GOOD, ROGUE};
use saip_tests::client::Client;
use saip_tests::postfix::Postfix;
use saip_tests::vendor::Vendor;

use self::sender::{ENVELOPE, HELO, Sender, edge_before};
use crate::assert_holds;

const FORGED: &str = "Authentication-Results: mx.site.example;\r\n saip=pass smtp.verified-id=forged.example.a.b";

fn line(id: &str, helo: &str) -> String {
    let (id, stamp) = (AgentId::parse(id).unwrap(), agent::stamp(agent::now()));
    format!("SAIP: {}", saip_proto::sign(&agent::vendor_key(), id, &stamp, Context::Smtp { helo }, KeyProof::Published))
}

#[test]
fn mail_is_delivered_with_its_verdict_and_its_clients_address_and_without_forged_results() {
    let postfix = Postfix::default();
    for (server, mode) in [(postfix.xclient, "xclient"), (postfix.proxied, "proxy")] {
        let edge = edge_before(server, &format!("listen.client_address = '{mode}'"));
        let mut sender = Sender::greeted(&edge);
        assert_eq!(sender.say(&line(GOOD, HELO)), "250 2.7.0 pass");
        let body = format!("..dot\r\n{}\r\n", "long ".repeat(150)).repeat(400);
        sender.send(&format!("{FORGED}\r\nSubject: {mode}\r\n\r\n{body}end"));
        let message = postfix.delivered(mode);
        assert_holds(
            &message,
            &format!("Authentication-Results: mx.site.example; saip=pass policy.class=3 smtp.verified-id={GOOD}\n"),
        );
        assert_holds(&message, "[127.0.0.9])");
        assert!(
            !message.contains("forged")
                && message.ends_with(&(body.replace("\r\n", "\n").replace("..", ".") + "end\n"))
        );

        // The server takes the client for a stranger, and the client cannot say otherwise.
        assert_eq!(
            sender.pipeline("XCLIENT ADDR=127.0.0.1\r\nMAIL FROM:<>\r\nRCPT TO:<c@elsewhere.example>\r\nQUIT"),
            ["502", "250", "454", "221"]
        );
    }
}

#[test]
fn mail_without_saip_flows_and_no_message_can_hide_another() {
    let postfix = Postfix::default();
    let edge = edge_before(postfix.plain, "");
    let mut sender = Sender::greeted(&edge);
    sender.send(&format!(
        "Subject: outer\r\n{FORGED}\r\n\r\ntext\n.\r\n{ENVELOPE}\r\n{FORGED}\r\nSubject: inner\r\n\r\nend"
    ));
    sender.send("Subject: second\r\n\r\n");
    assert!(!postfix.delivered("second").contains("Authentication-Results"));
    let outer = postfix.delivered("outer");
    let (header, body) = outer.split_once("\n\n").unwrap();
    assert!(
        !header.contains("Authentication-Results") && body.contains("Subject: inner") && postfix.messages().len() == 2
    );
    assert_eq!(edge.count("/requests/anonymous"), 2);
}

#[test]
fn a_failed_blocked_or_throttled_claim_is_refused_before_any_mail() {
    let postfix = Postfix::default();
    let edge = edge_before(postfix.xclient, "classes.anonymous = 'reject'");
    edge.command(&format!("block {ROGUE}"));
    let used = line(GOOD, HELO);
    let mut first = Sender::greeted(&edge);
    assert_eq!(first.say(&used), "250 2.7.0 pass");
    for (claim, result) in [
        (line(GOOD, "other.example"), "sig_invalid"),
        (line(ROGUE, HELO), "blocked"),
        (used, "nonce_reused"),
        ("SAIP: id=\"é\"".into(), "malformed"),
    ] {
        let mut sender = Sender::greeted(&edge);
        let reply = sender.say(&claim);
        assert!(reply.starts_with(&format!("550 5.7.1 {result}: ")) && reply.is_ascii(), "{reply}");
        assert_eq!(sender.pipeline(ENVELOPE), ["550"; 3]);
    }
    assert_holds(&Sender::greeted(&edge).say("MAIL FROM:<>"), "550 5.7.1 anonymous");
    assert_holds(&Sender::greeted(&edge).say(&line("unknown.example.a.b", HELO)), "421 4.7.1 temperror");

    // Each message spends a token, and a rule binds a session that is already open.
    edge.command(&format!("throttle {GOOD} --rate 2/day"));
    let mut sender = Sender::greeted(&edge);
    assert_eq!(sender.pipeline(&line(GOOD, HELO)), ["250"]);
    ["one", "two"].iter().for_each(|subject| sender.send(&format!("Subject: {subject}\r\n\r\n")));
    assert_holds(&sender.say("MAIL FROM:<>"), "421 4.7.1 throttled");
    assert!(sender.0.is_closed());
    edge.command(&format!("block {GOOD}"));
    assert_holds(&first.say("MAIL FROM:<>"), "550 5.7.1 blocked");
    assert_eq!(["one", "two"].map(|subject| postfix.delivered(subject).contains("saip=pass")), [true; 2]);
    assert_eq!(postfix.messages().len(), 2);
}

#[test]
fn starttls_and_a_new_ehlo_clear_the_identity() {
    let (postfix, vendor) = (Postfix::default(), Vendor::default());
    let edge = edge_before(postfix.xclient, &vendor.secret("key", "--rolling"));
    let claim = || vendor.saip(&format!("sign --key key --helo {HELO}")).trim_end().to_owned();
    let mut sender = Sender::greeted(&edge);
    assert_eq!(sender.say(&claim()), "250 2.7.0 pass; SAIP-Next-Seq: 1");
    assert_holds(&sender.say("STARTTLS"), "220 ");
    let mut sender = Sender(Client::over(sender.0.socket, true));
    assert_eq!(sender.pipeline(&format!("{}\r\nMAIL FROM:<>", claim())), ["503"; 2]);
    assert!(!sender.say(&format!("EHLO {HELO}")).contains("STARTTLS"));
    sender.send("Subject: after-tls\r\n\r\n");
    assert_eq!(sender.pipeline(&format!("{}\r\n{}", claim(), claim())), ["250", "503"]);
    sender.send("Subject: signed\r\n\r\n");
    sender.say(&format!("EHLO {HELO}"));
    sender.send("Subject: after-ehlo\r\n\r\n");
    assert_eq!(
        ["after-tls", "signed", "after-ehlo"].map(|subject| postfix.delivered(subject).contains("saip=pass")),
        [false, true, false]
    );
    assert_holds(&Sender::greeted(&edge).say("STARTTLS\r\nRSET"), "554 5.5.1 plaintext follows STARTTLS");
}

#[test]
fn a_command_that_takes_no_argument_is_refused_with_one_and_does_nothing() {
    let postfix = Postfix::default();
    let edge = edge_before(postfix.xclient, "");
    let mut sender = Sender::greeted(&edge);
    assert_eq!(sender.pipeline("MAIL FROM:<>\r\nRCPT TO:<b@site.example>"), ["250"; 2]);
    for command in ["STARTTLS now", "starttls\tnow", "STARTTLS:", "RSET all", "DATA 5", "QUIT now"] {
        assert_holds(&sender.say(command), "501 5.5.4");
    }
    assert_holds(&sender.say("DATA "), "354 ");
    assert_holds(&sender.say("Subject: kept\r\n\r\n."), "queued");
    assert_holds(&sender.say("STARTTLS "), "220 ");
    assert_holds(&Sender(Client::over(sender.0.socket, true)).say("STARTTLS"), "503 5.5.1");
}

#[test]
fn bad_commands_and_an_unusable_server_get_their_causes() {
    let postfix = Postfix::default();
    let edge = edge_before(postfix.xclient, "");
    assert_holds(&Sender::greeted(&edge).say(&"A".repeat(20_000)), "500 5.5.2 a line is longer than 16 KiB");
    assert_eq!(Sender::greeted(&edge).pipeline("NOOP x\rXCLIENT ADDR=127.0.0.1\r\nNOOP"), ["500", "250"]);
    let mut sender = Sender::greeted(&edge);
    assert_eq!(sender.pipeline(&["WHAT"; 20].join("\r\n")), ["502"; 20]);
    assert_holds(&sender.reply(), "421 4.7.0 too many errors");

    let mut idle = Sender::greeted(&edge);
    edge.process.signal(rustix::process::Signal::TERM);
    assert_holds(&idle.reply(), "421 4.3.2");
    for (server, cause) in [(postfix.plain, "does not offer XCLIENT"), (saip_tests::process::free_address(), "refused")]
    {
        let edge = edge_before(server, "listen.client_address = 'xclient'");
        assert_holds(&Sender(Client::new(edge.address)).reply(), "421 4.4.1");
        assert_holds(&edge.process.logged("the mail server cannot be used"), cause);
    }
}

#[test]
fn a_session_goes_on_through_a_take_over_and_its_signature_is_not_served_again() {
    let postfix = Postfix::default();
    let (mut edge, signature) = (edge_before(postfix.xclient, "timeouts.drain = '5min'"), line(GOOD, HELO));
    let mut sender = Sender::greeted(&edge);
    let mut old = edge.take_over();
    old.logged("draining");
    assert_eq!(sender.say(&signature), "250 2.7.0 pass");
    sender.send("Subject: late\r\n\r\n");
    assert_holds(&postfix.delivered("late"), &format!("smtp.verified-id={GOOD}"));
    assert_holds(&Sender::greeted(&edge).say(&signature), "nonce_reused");
    assert_holds(&sender.say("QUIT"), "221");
    drop(sender);
    assert!(old.wait().success());
}
