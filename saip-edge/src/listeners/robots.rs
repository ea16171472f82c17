//! Reads a host's robots.txt from its upstream, for the requests that name a crawler.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use saip_crawlers::Confirmation;
use saip_crawlers::robots::{MAX_LEN, Robots};
use saip_limits::clock::monotonic;
use saip_limits::registered_domain;
use saip_net::fetch::{USER_AGENT, lifetime};
use saip_policy::{Admission, Directive, RobotsMode, RobotsSettings};
use saip_proto::{Class, Outcome};
use saip_verify::Caller;
use saip_verify::internal::{CrawlerClaim, Host, Request};
use tokio::time::timeout;

use super::identity_headers;
use super::listener::ListenerContext;
use super::routes::Routes;
use crate::robots_cache::{Asker, Lookup};

/// How long a request waits for the file: if that can get it refused, and if it is only counted.
const WAIT_TO_ENFORCE: Duration = Duration::from_secs(3);
const WAIT_TO_OBSERVE: Duration = Duration::from_millis(250);
/// For one fetch, with its redirects.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 5;
/// In seconds, whatever `Cache-Control` says.
const MIN_LIFETIME: u64 = 5;
const MAX_LIFETIME: u64 = 3600;

/// Where the file is asked for.
struct Location {
    is_https: bool,
    /// Without a port, which a client could otherwise choose for everyone.
    host: Option<String>,
    target: PathAndQuery,
}

/// What the host's robots.txt asks of the crawler that the caller claims to be.
pub async fn directive(listener: &ListenerContext, request: &Request<'_>, caller: &mut Caller) -> Option<Directive> {
    let claim = caller.crawler()?;
    let settings = listener.worker.pipeline.node().settings.load().policy.robots;
    if settings.mode == RobotsMode::Off || request.is_for_robots_txt() {
        return None;
    }
    let robots = Box::pin(copy(listener, request, claim, settings)).await?;
    let directive = Directive::find(&robots, request, &claim.crawler, settings)?;
    // The real crawler's delay is kept apart from that of those who only claim its name.
    if matches!(directive, Directive::CrawlDelay(_)) && settings.mode == RobotsMode::Enforce {
        listener.worker.pipeline.confirm_crawler(caller, request).await;
    }
    Some(directive)
}

async fn copy(
    listener: &ListenerContext,
    request: &Request<'_>,
    claim: &CrawlerClaim,
    settings: RobotsSettings,
) -> Option<Arc<Robots>> {
    let (cache, host) = (&listener.worker.pipeline.node().robots, request.host().map(Host::as_str));
    let listener_id = Arc::as_ptr(&listener.config).addr().to_le_bytes();
    let site: &[&[u8]] = &[&listener_id, &[request.is_https.into()], host.unwrap_or_default().as_bytes()];
    let asker = Asker { client: request.client, is_confirmed: claim.confirmation() == Confirmation::Confirmed };
    let Lookup { robots, fetch: due, arrival } = cache.look_up(site, asker, monotonic());
    if let Some(due) = due {
        let (worker, routes) = (listener.worker.clone(), listener.routes());
        let (host, target) = (host.map(String::from), PathAndQuery::from_static("/robots.txt"));
        let location = Location { is_https: request.is_https, host: host.clone(), target };
        tokio::task::spawn_local(async move {
            let fetched =
                timeout(PATIENCE, fetch(&routes, location)).await.context("it did not come in time").flatten();
            if let Err(error) = &fetched
                && worker.server.error_log.upstream.admits()
            {
                tracing::warn!(
                    host,
                    cause = format!("{error:#}"),
                    "cannot read robots.txt, so its last copy holds, if any"
                );
            }
            worker.pipeline.node().robots.finish(due, fetched.ok(), monotonic());
        });
    }
    let Some(mut arrival) = arrival else { return robots };
    let wait = if settings.mode == RobotsMode::Enforce { WAIT_TO_ENFORCE } else { WAIT_TO_OBSERVE };
    let _ = timeout(wait, arrival.changed()).await;
    cache.held(site)
}

/// The file, and the seconds for which it holds. It is only ever asked of the listener's own upstreams.
async fn fetch(routes: &Routes, mut location: Location) -> Result<(Robots, u64)> {
    for _ in 0..=MAX_REDIRECTS {
        let host = location.host.as_deref().and_then(Host::parse);
        let upstream = routes.find(host.as_ref()).context("it redirects to a host that is not served here")?;
        let (head, body) = upstream.get(&location.target, location.headers()?, MAX_LEN).await?.into_parts();
        let seconds = lifetime(&head.headers).clamp(MIN_LIFETIME, MAX_LIFETIME);
        match (head.status, head.headers.get(header::LOCATION)) {
            (status, _) if status.is_success() => return Ok((Robots::parse(&body), seconds)),
            (status, Some(next)) if status.is_redirection() => {
                location = location.redirected(next).context("it redirects to another site")?;
            }
            // By RFC 9309, a site without the file asks nothing.
            (status, _) if status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS => {
                return Ok((Robots::default(), seconds));
            }
            (status, _) => bail!("the upstream answered {}", status.as_u16()),
        }
    }
    bail!("it redirects more than {MAX_REDIRECTS} times")
}

impl Location {
    /// Those of an anonymous visitor's request, so that the upstream answers as it does a crawler.
    fn headers(&self) -> Result<HeaderMap> {
        let scheme = HeaderValue::from_static(if self.is_https { "https" } else { "http" });
        let mut headers = HeaderMap::from_iter([
            (header::USER_AGENT, HeaderValue::from_static(USER_AGENT)),
            (HeaderName::from_static("x-forwarded-proto"), scheme),
        ]);
        if let Some(host) = self.host.as_deref().map(HeaderValue::from_str).transpose()? {
            headers.extend([(header::HOST, host.clone()), (HeaderName::from_static("x-forwarded-host"), host)]);
        }
        let anonymous = Admission { outcome: Outcome::Anonymous, class: Class::Anonymous, is_verified: false };
        identity_headers::add(&mut headers, &Caller::default(), anonymous);
        Ok(headers)
    }

    /// `None` if it leaves the registered domain. An upstream that serves any host would answer for that too.
    fn redirected(&self, to: &HeaderValue) -> Option<Self> {
        let (scheme, host) =
            (if self.is_https { "https" } else { "http" }, self.host.as_deref().unwrap_or("localhost"));
        let url = url::Url::parse(&format!("{scheme}://{host}{}", self.target)).ok()?.join(to.to_str().ok()?).ok()?;
        let next = url.host_str().filter(|next| registered_domain(next) == registered_domain(host))?;
        let target = url[url::Position::BeforePath..url::Position::AfterQuery].parse().ok()?;
        Some(Self { is_https: url.scheme() == "https", host: self.host.as_ref().map(|_| next.into()), target })
    }
}
