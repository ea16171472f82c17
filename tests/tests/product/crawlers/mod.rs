//! Bots that do not sign: how they are named, confirmed, ruled and shown.

mod catalogue;
mod fleet;
mod ranges;
mod robots;
mod rules;
mod signatures;
mod views;

use saip_tests::agent::now;
use saip_tests::client::{Client, Reply};
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use serde_json::json;

use crate::json_lines;

pub const GPTBOT: &str =
    "Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko; compatible; GPTBot/1.2; +https://openai.com/gptbot)";
pub const YANDEX: &str = "Mozilla/5.0 (compatible; YandexBot/3.0; +http://yandex.com/bots)";
/// Its list is not among the stored ones, and cannot be fetched.
pub const CLAUDEBOT: &str = "Mozilla/5.0 (compatible; ClaudeBot/1.0; +claudebot@anthropic.com)";
/// It has no check.
pub const BYTESPIDER: &str = "Mozilla/5.0 (compatible; Bytespider; spider-feedback@bytedance.com)";
pub const FIREFOX: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

pub const GPTBOT_LIST: &str = "https://openai.com/gptbot.json";
/// The addresses that GPTBot's stored list and YandexBot's reverse DNS confirm, and some that neither does.
pub const OWN: [&str; 3] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
pub const OTHER: [&str; 3] = ["198.51.100.1", "198.51.100.2", "203.0.113.3"];

const ENFORCE: &str = "crawlers.catalogue = 'enforce'\n";

/// A DNS in which YandexBot's addresses have their names, and in which no list's host exists.
pub fn yandex_dns() -> Dns {
    let hosts = OWN.map(|address| format!("spider.yandex A {address}\n")).concat();
    let names = "*.2.0.192 PTR spider.yandex.com.";
    Dns::start(&[("com", Signing::Unsigned, &hosts), ("in-addr.arpa", Signing::Unsigned, names)])
}

/// A daemon's folder, as it is once GPTBot's list has been fetched. Its clients come through a trusted proxy.
pub fn setup(upstream: &str, settings: &str) -> Setup {
    let setup = Setup::new(upstream, &with_defaults(settings));
    store_list(&setup, GPTBOT_LIST, "192.0.2.0/24", 0);
    setup
}

fn with_defaults(settings: &str) -> String {
    format!("kernel.mode = 'off'\nlisten.trusted_proxies = ['127.0.0.2']\naccess_log.file = 'access.log'\n{settings}")
}

pub fn start(settings: &str) -> Edge {
    setup(&origin::echo(), settings).start()
}

/// Writes a list in the stored format, version 1. `age` is in seconds.
fn store_list(setup: &Setup, url: &str, network: &str, age: u64) {
    let folder = setup.path("state/ranges");
    std::fs::create_dir_all(&folder).unwrap();
    let list = json!({ "version": 1, "url": url, "fetched": now() - age, "networks": [network] });
    std::fs::write(folder.join(format!("{}.json", folder.read_dir().unwrap().count())), list.to_string()).unwrap();
}

pub fn visit(edge: &Edge, client: &str, user_agent: &str, target: &str) -> Reply {
    let lines = format!("X-Forwarded-For: {client}\r\nUser-Agent: {user_agent}\r\n");
    Client::from("127.0.0.2", edge.address).ask(saip_tests::agent::get(target, &lines))
}

/// The status of one request from each address.
fn statuses(edge: &Edge, clients: [&str; 3], user_agent: &str) -> [u16; 3] {
    clients.map(|client| visit(edge, client, user_agent, "/").status)
}

/// Makes a request, and gives its verdict with the crawler and the confirmation in its line of the access log.
pub fn account(edge: &Edge, client: &str, user_agent: &str) -> String {
    let path = edge.setup.path("access.log");
    let earlier = json_lines(&path, 0).len();
    let verdict = visit(edge, client, user_agent, "/").verdict();
    let line = json_lines(&path, earlier + 1).remove(earlier);
    let [crawler, confirmation] = ["crawler", "confirmation"].map(|field| line[field].as_str().unwrap_or_default());
    format!("{verdict} {crawler} {confirmation}").trim_end().into()
}
