//! Serves the page that shows who has been calling.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use saip_limits::clock::Now;
use saip_policy::RobotsMode;
use saip_traffic::{About, CONTENT_SECURITY_POLICY};
use saip_verify::internal::Host;
use tokio::net::TcpListener;
use tokio::sync::{Mutex, watch};

use super::crawlers::CrawlerStatus;
use super::http::{self as server, TEXT, response};
use super::limited::Limited;
use crate::node::Node;

struct Dashboard {
    node: Arc<Node>,
    /// What a command needs to find this daemon.
    command_suffix: Vec<String>,
    is_on_loopback: bool,
    /// Pages are made one at a time, so that readers cannot take every thread that may block.
    turn: Arc<Mutex<()>>,
}

pub async fn serve(
    listener: TcpListener,
    handed_over: watch::Receiver<bool>,
    node: Arc<Node>,
    command_suffix: Vec<String>,
) {
    let is_on_loopback = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let dashboard = Arc::new(Dashboard { node, command_suffix, is_on_loopback, turn: Arc::default() });
    server::serve(listener, handed_over, move |request| dashboard.clone().route(request)).await;
}

impl Dashboard {
    async fn route(self: Arc<Self>, request: Request<Incoming>) -> Response<String> {
        if self.is_on_loopback && !names_no_domain(&request) {
            return response(
                StatusCode::MISDIRECTED_REQUEST,
                TEXT,
                "ask for this page by its address, or as localhost\n",
            );
        }
        if request.uri().path() != "/" {
            return response(StatusCode::NOT_FOUND, TEXT, "the dashboard is at /\n");
        }
        let turn = self.turn.clone().lock_owned().await;
        let Ok((Some(page), _)) = tokio::task::spawn_blocking(move || (self.page(), drop(turn))).await else {
            return response(StatusCode::INTERNAL_SERVER_ERROR, TEXT, "the page cannot be made\n");
        };
        let mut response = response(StatusCode::OK, "text/html; charset=utf-8", page);
        let headers = [
            (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::X_FRAME_OPTIONS, "DENY"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }

    fn page(&self) -> Option<String> {
        let settings = self.node.settings.load_full();
        let crawlers = CrawlerStatus::all(&settings.verify.crawlers, self.node.verification.crawlers.lists());
        let lacks_a_list =
            |it: &&CrawlerStatus| it.lists.iter().any(|list| list.error.is_some() && list.fetched.is_none());
        let lacking = crawlers.iter().filter(lacks_a_list).count();
        let notes = [
            (!settings.policy.mode.is_enforced())
                .then(|| "The edge has mode = \"observe\", so it refuses nothing.".into()),
            (lacking > 0).then(|| {
                format!(
                    "The published ranges of {lacking} of the crawlers cannot be fetched. saip-edge crawlers says why."
                )
            }),
        ];
        let limited = Limited::all(&self.node, Now::read().monotonic);
        let about = About {
            title: "saip-edge",
            notes: &Vec::from_iter(notes.into_iter().flatten()),
            command_suffix: &self.command_suffix,
            unconfirmed_label: "unconfirmed",
            counts_robots: settings.policy.robots.mode != RobotsMode::Off,
            has_kernel: self.node.kernel.is_some(),
            limited: &Vec::from_iter(limited.iter().map(|it| [it.network.clone(), it.action(), it.detail.clone()])),
        };
        Some(self.node.report.traffic.as_ref()?.page(Now::read().unix(), &about))
    }
}

/// Any web page can point a domain of its own at loopback, and would then be allowed to read the answer.
fn names_no_domain(request: &Request<Incoming>) -> bool {
    let host = request.headers().get(header::HOST).map(|host| host.to_str().ok().and_then(Host::parse));
    host.is_none_or(|host| {
        host.is_some_and(|host| {
            host.matches("localhost") || host.as_str().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        })
    })
}
