//! The `[[listen]]` entries.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use http::HeaderName;
use instant_acme::ChallengeType;
use saip_proxy::{ListenerSettings, Tls, UpstreamUrl};
use toml::Spanned;

use super::error::{Checked, Source};
use super::file::{self, ClientAddress};
use super::values::{Host, ListenAddress};
use super::{pem, tls};

const HTTPS_PORT: u16 = 443;

pub struct Listener {
    pub address: SocketAddr,
    pub role: Role,
    pub settings: ListenerSettings,
    /// In the order in which they are tried. A role that only gives verdicts has none.
    pub upstreams: Vec<Upstream>,
    /// For `https` upstreams.
    pub upstream_roots: Option<Arc<rustls::RootCertStore>>,
}

#[derive(Debug)]
pub struct Upstream {
    /// `None` for every other host.
    pub host: Option<String>,
    /// At least one.
    pub servers: Vec<UpstreamUrl>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Role {
    Proxy,
    /// With the header in which the proxy names each of its requests.
    Auth(Option<HeaderName>),
    Envoy,
    Smtp(Mail),
    /// To HTTPS on this port.
    Redirect(u16),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Mail {
    /// The name in `Authentication-Results`. `None` for the one in the mail server's greeting.
    pub hostname: Option<String>,
    pub client_address: Option<ClientAddress>,
}

impl Listener {
    pub fn speaks_http(&self) -> bool {
        !matches!(self.role, Role::Smtp(_))
    }

    /// Whether a connection that one of them has accepted is fit for the other.
    pub fn accepts_like(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| {
            let ListenerSettings { tls, trusted_proxies, proxy_protocol } = &it.settings;
            (&it.role, tls.is_some(), trusted_proxies, proxy_protocol)
        });
        ours == theirs
    }

    pub fn managed_names(&self) -> Vec<String> {
        self.settings.tls.iter().flat_map(Tls::managed_names).collect()
    }

    /// The kind of ACME challenge that it answers.
    pub fn challenge(&self) -> Option<ChallengeType> {
        match self.role {
            Role::Redirect(_) => Some(ChallengeType::Http01),
            _ => (self.speaks_http() && !self.managed_names().is_empty()).then_some(ChallengeType::TlsAlpn01),
        }
    }

    /// What it stands in front of.
    pub fn describe(&self) -> String {
        let describe = |upstream: &Upstream| {
            upstream.host.as_ref().map_or(upstream.to_string(), |host| format!("{upstream} for {host}"))
        };
        match self.role {
            Role::Auth(_) => "a proxy's forward-auth".into(),
            Role::Envoy => "Envoy's ext_authz".into(),
            Role::Redirect(port) => format!("HTTPS on port {port}"),
            _ => self.upstreams.iter().map(describe).collect::<Vec<_>>().join(" and "),
        }
    }

    pub fn scheme(&self) -> &'static str {
        match (&self.role, &self.settings.tls) {
            (Role::Smtp(_), _) => "smtp",
            (_, Some(_)) => "https",
            (_, None) => "http",
        }
    }
}

/// Its servers.
impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.servers.iter().map(ToString::to_string)).join(" or "))
    }
}

pub fn check(entries: Vec<Spanned<file::Listen>>, source: &Source) -> Checked<Vec<Arc<Listener>>> {
    if entries.is_empty() {
        return Err(source.error(0..0, "there is no listener; add [[listen]] with an `address` and an `upstream`"));
    }
    let (mut listeners, https_port): (Vec<Arc<Listener>>, _) = (Vec::new(), https_port(&entries));
    for entry in entries {
        let (span, entry) = (entry.span(), entry.into_inner());
        let address = entry.address.0.0;
        if address.port() != 0 && listeners.iter().any(|other| other.address == address) {
            return Err(source.error(span, format!("another [[listen]] has the address {address}; change one")));
        }
        let listener = listener(entry, https_port, span.clone(), source)?;
        if !listener.speaks_http() && listener.settings.tls.is_none() {
            source.warn(span, "without `tls` this listener offers no STARTTLS, so mail comes in plaintext");
        }
        listeners.push(listener.into());
    }
    Ok(listeners)
}

/// The usual one, unless sites are served over TLS only on others.
fn https_port(entries: &[Spanned<file::Listen>]) -> u16 {
    let serves_sites = |entry: &&file::Listen| entry.tls.is_some() && role(entry, HTTPS_PORT) == Ok(Role::Proxy);
    let ports = entries.iter().map(Spanned::get_ref).filter(serves_sites).map(|entry| entry.address.0.0.port());
    ports.min_by_key(|port| *port != HTTPS_PORT).unwrap_or(HTTPS_PORT)
}

fn listener(entry: file::Listen, https_port: u16, span: Range<usize>, source: &Source) -> Checked<Listener> {
    let address = entry.address.0.0;
    if let Some(required) =
        entry.proxy_protocol.as_ref().filter(|required| *required.get_ref() && entry.trusted_proxies.is_empty())
    {
        return Err(source.error(required.span(), "only trusted proxies may send a PROXY header; add trusted_proxies"));
    }
    let role = role(&entry, https_port).map_err(|message| source.error(span.clone(), message))?;
    let mut upstreams = Vec::new();
    let by_host = entry.upstreams.into_iter().map(|(host, urls)| (Some(host), urls));
    for (host, urls) in by_host.chain(entry.upstream.map(|urls| (None, urls))) {
        let host = host
            .map(|host| host.get_ref().parse::<Host>().map_err(|message| source.error(host.span(), message)))
            .transpose()?;
        let is_taken = |host: &&Host| upstreams.iter().any(|other: &Upstream| other.host.as_ref() == Some(&host.0));
        let twice = host.as_ref().filter(is_taken).map(|host| format!("{} has two upstreams; remove one", host.0));
        for warning in [twice, host.as_ref().and_then(Host::warning)].into_iter().flatten() {
            source.warn(span.clone(), warning);
        }
        let servers = urls.into_iter().map(|url| server(url.0, address, &span, source)).collect::<Checked<_>>()?;
        upstreams.push(Upstream { host: host.map(|host| host.0), servers });
    }
    upstreams.sort_by_key(|upstream| {
        std::cmp::Reverse(upstream.host.as_ref().map(|host| (!host.starts_with('*'), host.len())))
    });
    let upstream_roots = match (
        upstreams.iter().flat_map(|upstream| &upstream.servers).any(|url| matches!(url, UpstreamUrl::Https(_))),
        entry.upstream_ca_file,
    ) {
        (true, Some(file)) => Some(Arc::new(pem::roots(&file, source)?)),
        (true, None) => Some(Arc::new(pem::system_roots().map_err(|message| source.error(span.clone(), message))?)),
        (false, Some(file)) => {
            return Err(source.error(file.span(), "upstream_ca_file is for an https:// upstream; remove it"));
        }
        (false, None) => None,
    };
    let mut trusted_proxies: Vec<_> = entry.trusted_proxies.into_iter().map(|network| network.0.0).collect();
    if trusted_proxies.is_empty() && matches!(role, Role::Auth(_) | Role::Envoy) {
        trusted_proxies = vec![IpAddr::from([127, 0, 0, 1]).into(), IpAddr::from(std::net::Ipv6Addr::LOCALHOST).into()];
    }
    let settings = ListenerSettings {
        tls: entry.tls.map(|entry| tls::check(&entry, !matches!(role, Role::Smtp(_)), span, source)).transpose()?,
        trusted_proxies,
        proxy_protocol: entry.proxy_protocol.map(Spanned::into_inner),
    };
    Ok(Listener { address, role, settings, upstreams, upstream_roots })
}

/// One server of an upstream of the listener at `address`.
fn server(url: UpstreamUrl, address: SocketAddr, span: &Range<usize>, source: &Source) -> Checked<UpstreamUrl> {
    if leads_to(&url, address) {
        let message = format!("the upstream is the listener {address} itself; give one of them another port");
        return Err(source.error(span.clone(), message));
    }
    unreachable(&url).into_iter().for_each(|warning| source.warn(span.clone(), warning));
    let UpstreamUrl::Unix(path) = url else { return Ok(url) };
    let path = source.resolve(&path);
    if let Some(folder) = path.parent().filter(|folder| !Path::new(".").join(folder).is_dir()) {
        source.warn(span.clone(), format!("there is no folder {} for the upstream's socket", folder.display()));
    }
    Ok(UpstreamUrl::Unix(path))
}

/// A warning if it is plain, without a lookup, that no server is there.
fn unreachable(url: &UpstreamUrl) -> Option<String> {
    let authority = url.authority()?;
    let is_numeric = authority.host().chars().all(|c| c.is_ascii_digit() || c == '.');
    let cause = match authority.port_u16() {
        Some(0) => "nothing listens on port 0",
        _ if is_numeric && authority.host().split('.').count() > 4 => "that is no address; a port follows a colon",
        _ => return None,
    };
    Some(format!("the upstream {url} cannot be reached, since {cause}"))
}

/// Whether it is plain, without a lookup, that a listener at `address` would get its own requests.
fn leads_to(url: &UpstreamUrl, address: SocketAddr) -> bool {
    let Some(authority) = url.authority() else { return false };
    authority.as_str().parse().is_ok_and(|ListenAddress(target)| {
        target == address
            || (target.port() == address.port() && target.ip().is_loopback() && address.ip().is_unspecified())
    })
}

fn role(entry: &file::Listen, https_port: u16) -> Result<Role, &'static str> {
    let mail =
        Mail { hostname: entry.hostname.as_ref().map(|name| name.0.0.clone()), client_address: entry.client_address };
    let lists = || entry.upstream.iter().chain(entry.upstreams.values());
    if lists().any(Vec::is_empty) {
        return Err("an upstream's list is empty; name at least one server");
    }
    let urls: Vec<_> = lists().flatten().map(|url| &url.0).collect();
    let takes_mail = |url: &&UpstreamUrl| matches!(url, UpstreamUrl::Smtp(_) | UpstreamUrl::Unix(_));
    let is_for_mail = urls.iter().any(|url| matches!(url, UpstreamUrl::Smtp(_)));
    match entry.role.unwrap_or(if is_for_mail { file::Role::Smtp } else { file::Role::Proxy }) {
        file::Role::Proxy | file::Role::Envoy | file::Role::Smtp | file::Role::Redirect
            if entry.request_id_header.is_some() =>
        {
            Err("`request_id_header` is for role = \"auth\"; remove it")
        }
        file::Role::Smtp if !urls.is_empty() && urls.iter().all(takes_mail) && entry.upstreams.is_empty() => {
            Ok(Role::Smtp(mail))
        }
        file::Role::Smtp => Err("give one `upstream`, and write a mail server's address like smtp://127.0.0.1:2525"),
        _ if is_for_mail => Err("an smtp:// upstream needs role = \"smtp\""),
        _ if mail.hostname.is_some() || mail.client_address.is_some() => {
            Err("`hostname` and `client_address` are for role = \"smtp\"; remove them")
        }
        file::Role::Proxy if urls.is_empty() => Err("this table needs `upstream`; add it"),
        file::Role::Proxy => Ok(Role::Proxy),
        file::Role::Redirect if !urls.is_empty() || entry.tls.is_some() => {
            Err("this role only redirects to HTTPS, and has no upstream or `tls`; remove that")
        }
        file::Role::Redirect => Ok(Role::Redirect(https_port)),
        _ if !urls.is_empty() => Err("this role only gives verdicts, and has no upstream; remove that"),
        file::Role::Auth => Ok(Role::Auth(entry.request_id_header.clone().map(|name| name.0))),
        file::Role::Envoy => Ok(Role::Envoy),
    }
}
