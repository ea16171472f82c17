//! The site's host names, for when `web_bot_auth.hosts` does not list them.

use std::sync::Arc;

use super::error::Source;
use super::listeners::{Listener, Role};

/// Empty if they cannot be told, and then any host is taken for the site's.
pub fn infer(listeners: &[Arc<Listener>], has_attesters: bool, source: &Source) -> Vec<String> {
    let listeners = Vec::from_iter(listeners.iter().filter(|listener| !matches!(listener.role, Role::Redirect(_))));
    // A signature needs HTTPS, and a token does not.
    let is_plain = has_attesters && !listeners.iter().any(|listener| takes_https(listener));
    let mut hosts = Vec::new();
    for listener in listeners.iter().filter(|listener| takes_https(listener) || (is_plain && listener.speaks_http())) {
        let Some(own) = routed(listener).or_else(|| certified(listener)) else {
            let warning = format!(
                "`web_bot_auth.hosts` is not set, and the listener on {} does not show the site's host names, so a \
                 signature or token that was made for another site passes here; list them, as in web_bot_auth.hosts = \
                 [\"site.example\"]",
                listener.address
            );
            source.warn(source.span_of("listen"), warning);
            return Vec::new();
        };
        hosts.extend(own);
    }
    hosts
}

fn takes_https(listener: &Listener) -> bool {
    listener.speaks_http() && (listener.settings.tls.is_some() || !listener.settings.trusted_proxies.is_empty())
}

/// `None` if it serves any host.
fn routed(listener: &Listener) -> Option<Vec<String>> {
    let hosts = Option::<Vec<_>>::from_iter(listener.upstreams.iter().map(|upstream| upstream.host.clone()))?;
    Some(hosts).filter(|hosts| !hosts.is_empty())
}

/// `None` unless clients see the certificates, and those are for more than a trial on this host.
fn certified(listener: &Listener) -> Option<Vec<String>> {
    let names = listener.settings.tls.as_ref().filter(|_| !is_behind_http_proxy(listener))?.names();
    names.iter().any(|name| name != "localhost").then_some(names)
}

/// One that has to send a PROXY header passes the client's bytes on as they are.
fn is_behind_http_proxy(listener: &Listener) -> bool {
    !listener.settings.trusted_proxies.is_empty() && listener.settings.proxy_protocol != Some(true)
}
