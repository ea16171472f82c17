//! Rules on a Web Bot Auth agent hold however its `Signature-Agent` spells the directory's URL.

use saip_proto::web_bot_auth::{AgentForm, Message, Signer, WebKey, write_directory};
use saip_tests::agent::{get, key, now};
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::dns::Dns;
use saip_tests::edge::{Edge, TLS};

use crate::assert_each;

const SEED: u8 = 2;
const WELL_KNOWN: &str = "/.well-known/http-message-signatures-directory";
const OTHER_PATH: &str = "/users/eve.json";

/// A request that the key with this seed has signed. Without a `Signature-Agent`, the key must be pinned.
pub fn signed(seed: u8, agent: Option<&str>) -> String {
    let message =
        Message { method: "GET", is_https: true, host: "site.example", target: "/", headers: &Default::default() };
    let signer = Signer { key: &key(seed), agent: agent.map(|url| (url, AgentForm::String)) };
    let headers = signer.headers(&message, b"", (now(), &[0; 64])).unwrap();
    get("/", &headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect::<String>())
}

/// A host that serves the key at every path, as the vendor that rules know it by.
fn directory_host() -> String {
    let directory = Directory::default();
    directory.serve(200, "", &write_directory(&WebKey::Ed25519(key(SEED).public_key()), None));
    format!("localhost:{}", directory.port)
}

fn start(settings: &str) -> Edge {
    Edge::start(&format!("{TLS}{FETCHING}kernel.mode = 'off'\n{settings}"))
}

fn verdict(edge: &Edge, url: &str) -> String {
    edge.verdict(signed(SEED, Some(url)))
}

/// Spellings of the host's well-known URL, and then other directories on it.
fn urls_of(host: &str) -> Vec<String> {
    let paths = [
        "",
        WELL_KNOWN,
        "/.well-known/http-message-signatures-directory?v=2",
        "/.well-known/http-message-signatures-directory?",
        "/%2Ewell-known/http-message-signatures-directory",
        "/%2ewell-known/%68ttp-message-signatures-directory",
        "/./.well-known/x/../http-message-signatures-directory",
        "/x/%2E%2E/.well-known/http-message-signatures-directory",
        "/?v=2",
        "//.well-known/http-message-signatures-directory",
        OTHER_PATH,
    ];
    [host.into(), host.to_uppercase()]
        .iter()
        .flat_map(|host| paths.map(|path| format!("https://{host}{path}")))
        .collect()
}

#[test]
fn a_rule_on_a_host_binds_every_directory_on_it_under_every_spelling() {
    let (host, neighbour, edge) = (directory_host(), directory_host(), start(""));
    for (action, flags, refusal) in
        [("revoke", "", "403 revoked"), ("block", "", "403 blocked"), ("throttle", " --rate 1/day", "429 throttled")]
    {
        assert_each(urls_of(&host), &["200 pass"], |url| verdict(&edge, url));
        edge.command(&format!("{action} {host}.*.*{flags}"));
        // This takes the throttle's one token.
        verdict(&edge, &format!("https://{host}"));
        assert_eq!(verdict(&edge, &format!("https://{neighbour}{OTHER_PATH}")), "200 pass");
        assert_each(urls_of(&host), &[refusal], |url| verdict(&edge, url));
        edge.command(&format!("clear {host}.*.*"));
    }
}

#[test]
fn a_revocation_of_one_key_on_a_host_binds_it_in_every_directory_there() {
    let (host, edge) = (directory_host(), start(""));
    let revoke = |seed| {
        let thumbprint = WebKey::Ed25519(key(seed).public_key()).thumbprint();
        edge.command(&format!("revoke {host}.web-bot-auth.{thumbprint}"));
    };
    revoke(SEED + 1);
    assert_each(urls_of(&host), &["200 pass"], |url| verdict(&edge, url));
    revoke(SEED);
    assert_each(urls_of(&host), &["403 revoked"], |url| verdict(&edge, url));
}

/// A test cannot serve on port 443. A revocation refuses before anything is fetched, so the host need not exist.
#[test]
fn a_revoked_host_is_refused_with_the_default_port_or_a_final_dot() {
    let dns = Dns::start(&[]);
    let edge = start(&dns.settings(dns.authority, "off"));
    edge.command("revoke bot.example.*.*");
    assert_eq!(verdict(&edge, &format!("https://{}", directory_host())), "200 pass");
    let urls = ["bot.example", "bot.example:443", "bot.example.:443"].map(urls_of).concat();
    assert_each(urls, &["403 revoked"], |url| verdict(&edge, url));
}

#[test]
fn a_rule_on_a_directorys_url_holds_however_the_rule_or_the_agent_spells_it() {
    let (host, edge) = (directory_host(), start(""));
    let spellings = [
        format!("https://{host}{OTHER_PATH}"),
        format!("https://{}{OTHER_PATH}", host.to_uppercase()),
        format!("https://{host}/users/%65ve%2ejson"),
        format!("https://{host}/users/x/../eve.json"),
    ];
    for in_rule in &spellings {
        edge.command(&format!("revoke {in_rule}.*.*"));
        assert_each(["", "/users/Eve.json"], &["200 pass"], |path| verdict(&edge, &format!("https://{host}{path}")));
        assert_each(spellings.iter().map(|sent| (in_rule, sent)), &["403 revoked"], |(_, sent)| verdict(&edge, sent));
        edge.command(&format!("clear {in_rule}.*.*"));
    }
}

#[test]
fn a_permission_for_a_host_does_not_extend_to_a_directory_at_another_path() {
    let (host, edge) = (directory_host(), start(""));
    let verdicts = || [WELL_KNOWN, OTHER_PATH].map(|path| verdict(&edge, &format!("https://{host}{path}")));
    assert_eq!(verdicts(), ["200 pass"; 2]);
    for settings in [
        format!("path = [{{ subjects = ['{host}.*.*'] }}]"),
        format!("rule = [{{ subject = '*.*.*', action = 'block' }}, {{ subject = '{host}.*.*', action = 'allow' }}]"),
        format!(
            "rule = [{{ subject = '{host}.*.*', action = 'block' }}, {{ subject = '{host}.web-bot-auth.*', action = 'allow' }}]"
        ),
    ] {
        edge.reload(&format!("{TLS}{FETCHING}kernel.mode = 'off'\n{settings}"));
        assert_eq!(verdicts(), ["200 pass", "403 blocked"], "{settings}");
    }
}
