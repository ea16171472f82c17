//! The demo's unsigned visitors: crawlers, their impostors, and browsers. Each comes from a loopback network.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use http::Response;
use saip_limits::random_bytes;

use super::web;

/// The catalogue would fetch the real ranges, and the demo uses no network. So its crawlers get ranges on loopback.
pub const CRAWLERS: &str = r#"crawler = [
    { user_agent = "GPTBot", ranges = ["127.0.1.0/24"] },
    { user_agent = "ClaudeBot", ranges = ["127.0.2.0/24"] },
    { user_agent = "Googlebot", ranges = ["127.0.3.0/24"] },
    { user_agent = "bingbot", ranges = ["127.0.4.0/24"] },
    { user_agent = "ChatGPT-User", ranges = ["127.0.5.0/24"] },
    { user_agent = "AhrefsBot", ranges = ["127.0.6.0/24"] },
]
"#;

#[derive(Clone, Copy)]
pub struct Visitor {
    user_agent: &'static str,
    /// The third byte of its addresses.
    network: u8,
    /// How many requests it makes for each one of the rarest visitor's.
    share: usize,
}

pub const GPTBOT: Visitor = Visitor { user_agent: "Mozilla/5.0 (compatible; GPTBot/1.2)", network: 1, share: 6 };
pub const GOOGLEBOT: Visitor = Visitor { user_agent: "Mozilla/5.0 (compatible; Googlebot/2.1)", network: 3, share: 5 };
pub const IMPOSTOR: Visitor = Visitor { network: 66, share: 1, ..GOOGLEBOT };
const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
const ALL: [Visitor; 10] = [
    GPTBOT,
    GOOGLEBOT,
    IMPOSTOR,
    Visitor { user_agent: "Mozilla/5.0 (compatible; ClaudeBot/1.0)", network: 2, share: 4 },
    Visitor { user_agent: "Mozilla/5.0 (compatible; bingbot/2.0)", network: 4, share: 2 },
    Visitor { user_agent: "Mozilla/5.0 (compatible; ChatGPT-User/1.0)", network: 5, share: 2 },
    Visitor { user_agent: "Mozilla/5.0 (compatible; AhrefsBot/7.0)", network: 6, share: 2 },
    Visitor { user_agent: "Mozilla/5.0 (compatible; Bytespider)", network: 7, share: 3 },
    Visitor { user_agent: "python-requests/2.32.3", network: 66, share: 2 },
    Visitor { user_agent: BROWSER, network: 100, share: 12 },
];

impl Visitor {
    pub async fn get(self, edge: SocketAddr, target: &str) -> Result<Response<String>> {
        let [host] = random_bytes();
        let source = Ipv4Addr::new(127, 0, self.network, 1 + host % 16);
        web::get(source, edge, target, Some(("user-agent", self.user_agent))).await
    }
}

/// Gives the dashboard something to show, until it is dropped.
pub async fn keep_visiting(edge: SocketAddr) {
    let turns = Vec::from_iter(ALL.into_iter().flat_map(|visitor| std::iter::repeat_n(visitor, visitor.share)));
    loop {
        let [turn, page, pause] = random_bytes();
        let folder = if page < 5 { "private" } else { "articles" };
        // The reader may have blocked this visitor, and the kernel may be dropping it.
        let (visitor, target) = (turns[usize::from(turn) % turns.len()], format!("/{folder}/{page}"));
        let _ = tokio::time::timeout(Duration::from_secs(1), visitor.get(edge, &target)).await;
        tokio::time::sleep(Duration::from_millis(pause.into())).await;
    }
}
