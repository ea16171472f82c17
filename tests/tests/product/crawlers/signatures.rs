//! Crawlers that sign: a signature never costs them what their address earns, and rules on them cover it.

use std::net::TcpListener;

use saip_tests::client::{Client, Reply};
use saip_tests::directory::Directory;
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::Edge;
use saip_tests::vendor::{Vendor, with_lines};
use saip_tests::{agent, origin, tls};

use super::{ENFORCE, FIREFOX, GPTBOT, OTHER, OWN, setup, store_list};
use crate::json_lines;

/// An edge whose resolver leads the operators' hosts to a directory on loopback.
struct Stage {
    edge: Edge,
    directory: Directory,
    vendor: Vendor,
    _dns: Dns,
}

impl Stage {
    fn start(settings: &str) -> Self {
        let hosts = ["chatgpt.com", "agent.bot.goog", "other.com"].map(String::from);
        let identity = rcgen::generate_simple_self_signed(hosts).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (directory, vendor) = (Directory::on(listener, tls::server_as(&identity, "http/1.1")), Vendor::default());
        directory.serve(
            200,
            "",
            &vendor.saip("keygen --protocol web-bot-auth --directory https://other.com --out key"),
        );
        vendor.saip("keygen --protocol web-bot-auth --directory https://other.com --out unpublished");
        let dns = Dns::start(&[
            ("com", Signing::Unsigned, "chatgpt A 127.0.0.1\nother A 127.0.0.1"),
            ("goog", Signing::Unsigned, "agent.bot A 127.0.0.1"),
        ]);
        let fetching = "directories = { ca_file = 'operators.crt', allow_networks = ['127.0.0.1'] }";
        let resolver = dns.settings(dns.authority, "off");
        let setup = setup(&origin::echo(), &format!("{fetching}\n{resolver}{settings}"));
        std::fs::write(setup.path("operators.crt"), identity.cert.pem()).unwrap();
        store_list(&setup, "https://openai.com/chatgpt-user.json", "192.0.2.0/24", 0);
        Self { edge: setup.start(), directory, vendor, _dns: dns }
    }

    /// `place` is the directory's host, with or without a path.
    fn signed(&self, file: &str, place: &str) -> String {
        let (host, path) = place.split_at(place.find('/').unwrap_or(place.len()));
        self.vendor.post("/", "", &format!("{file} --directory https://{host}:{}{path}", self.directory.port))
    }

    fn ask(&self, request: &str, client: &str, user_agent: &str) -> Reply {
        let lines = format!("X-Forwarded-Proto: https\r\nX-Forwarded-For: {client}\r\nUser-Agent: {user_agent}\r\n");
        Client::from("127.0.0.2", self.edge.address).ask(with_lines(request, &lines))
    }
}

#[test]
fn a_signature_that_cannot_be_checked_counts_as_none_for_a_confirmed_crawler() {
    for (settings, unsigned) in [("", "200 anonymous"), (ENFORCE, "200 partial")] {
        let stage = Stage::start(settings);
        let verdicts = |request: &str| [OWN[0], OTHER[0]].map(|client| stage.ask(request, client, GPTBOT).verdict());
        assert_eq!(verdicts(&agent::anonymous())[0], unsigned);
        let no_key = stage.signed("unpublished", "other.com");
        assert_eq!(verdicts(&no_key), [unsigned, "403 key_unknown"]);
        assert_eq!(verdicts(&agent::signed("nobody.com.crawler.one")), [unsigned, "403 key_unknown"]);
        let wrong = stage.signed("key", "other.com").replace("POST / ", "POST /other ");
        assert_eq!(verdicts(&wrong), ["403 sig_invalid"; 2]);

        // One that cannot be checked does not excuse another that is wrong.
        let second =
            wrong.lines().filter(|line| line.contains("sig1=")).map(|line| line.replace("sig1=", "sig2=") + "\r\n");
        let both = no_key.replace("POST / ", "POST /other ").replacen(
            "\r\n\r\n",
            &format!("\r\n{}\r\n", String::from_iter(second)),
            1,
        );
        assert_eq!(verdicts(&both), ["403 key_unknown"; 2]);

        stage.directory.serve(503, "", "");
        assert_eq!(verdicts(&stage.signed("key", "other.com/down")), [unsigned, "503 temperror"]);
        let reply = stage.ask(&no_key, OWN[0], GPTBOT);
        assert_eq!(["saip-protocol", "saip-verified-id"].map(|name| reply.upstream(name)), ["", ""]);
        assert_eq!(stage.ask(&no_key, OWN[0], FIREFOX).verdict(), "403 key_unknown");
        stage.edge.command("block crawler:GPTBot");
        assert_eq!(verdicts(&no_key), ["403 blocked"; 2]);
    }
}

#[test]
fn an_operators_directory_names_its_crawler_whatever_the_user_agent_is() {
    for (settings, unsigned) in [("", "200 anonymous"), (ENFORCE, "200 partial")] {
        let stage = Stage::start(settings);
        let requests =
            ["chatgpt.com", "agent.bot.goog", "other.com", "chatgpt.com/users/eve"].map(|at| stage.signed("key", at));
        let statuses = || requests.each_ref().map(|request| stage.ask(request, OTHER[0], FIREFOX).status);
        assert_eq!(statuses(), [200; 4]);
        let lines = json_lines(&stage.edge.setup.path("access.log"), 4);
        let named = lines.iter().filter(|line| line["purpose"] == "ai-user" && line["confirmation"] == "confirmed");
        let mut named = Vec::from_iter(named.map(|line| line["crawler"].as_str().unwrap()));
        named.sort_unstable();
        assert_eq!(named, ["ChatGPT-User", "Google-Agent"]);

        assert_eq!(stage.ask(&requests[0], OTHER[0], GPTBOT).verdict(), "200 pass");
        let no_key = stage.signed("unpublished", "chatgpt.com");
        assert_eq!(
            [OWN[0], OTHER[0]].map(|at| stage.ask(&no_key, at, FIREFOX).verdict()),
            [unsigned, "403 key_unknown"]
        );

        stage.edge.command("block purpose:ai-user");
        assert_eq!(statuses(), [403, 403, 200, 200]);
        stage.edge.command("allow crawler:ChatGPT-User");
        assert_eq!(statuses(), [200, 403, 200, 200]);
        assert_eq!(stage.ask(&no_key, OTHER[0], FIREFOX).verdict(), "403 blocked");
    }
}
