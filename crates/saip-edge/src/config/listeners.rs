//! The `[[listen]]` entries.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;

use ipnet::IpNet;
use toml::Spanned;

use super::check::Checked;
use super::error::Source;
use super::file::{self, ClientAddress};
use super::{Tls, UpstreamUrl, pem};

#[derive(Debug)]
pub struct Listener {
    pub address: SocketAddr,
    pub role: Role,
    pub tls: Option<Tls>,
    pub trusted_proxies: Vec<IpNet>,
    /// Whether trusted proxies must send a PROXY header, or must not. `None` lets them choose.
    pub proxy_protocol: Option<bool>,
    pub upstream: UpstreamUrl,
    /// For an `https` upstream.
    pub upstream_roots: Option<Arc<rustls::RootCertStore>>,
}

#[derive(Debug)]
pub enum Role {
    Proxy,
    Smtp(Mail),
}

#[derive(Debug)]
pub struct Mail {
    /// The name in `Authentication-Results`. `None` for the one in the mail server's greeting.
    pub hostname: Option<String>,
    pub client_address: Option<ClientAddress>,
}

impl Listener {
    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&peer))
    }

    pub fn speaks_http(&self) -> bool {
        !matches!(self.role, Role::Smtp(_))
    }

    pub fn scheme(&self) -> &'static str {
        match (&self.role, &self.tls) {
            (Role::Smtp(_), _) => "smtp",
            (_, Some(_)) => "https",
            (_, None) => "http",
        }
    }
}

pub fn check(
    entries: Vec<Spanned<file::Listen>>,
    source: &Source,
    warnings: &mut Vec<String>,
) -> Checked<Vec<Arc<Listener>>> {
    if entries.is_empty() {
        return Err(source.error(0..0, "there is no listener; add [[listen]] with an `address` and an `upstream`"));
    }
    let mut listeners: Vec<Arc<Listener>> = Vec::new();
    for entry in entries {
        let (span, entry) = (entry.span(), entry.into_inner());
        let address = entry.address.0.0;
        if address.port() != 0 && listeners.iter().any(|other| other.address == address) {
            return Err(source.error(span, format!("another [[listen]] has the address {address}; change one")));
        }
        let listener = listener(entry, span.clone(), source)?;
        if !listener.speaks_http() && listener.tls.is_none() {
            warnings.push(
                source.locate(span, "without `tls` this listener offers no STARTTLS, so mail comes in plaintext"),
            );
        }
        listeners.push(listener.into());
    }
    Ok(listeners)
}

fn listener(entry: file::Listen, span: Range<usize>, source: &Source) -> Checked<Listener> {
    let address = entry.address.0.0;
    if let Some(required) =
        entry.proxy_protocol.as_ref().filter(|required| *required.get_ref() && entry.trusted_proxies.is_empty())
    {
        return Err(source.error(required.span(), "only trusted proxies may send a PROXY header; add trusted_proxies"));
    }
    if entry.upstream.0.leads_to(address) {
        return Err(
            source.error(span, format!("the upstream is the listener {address} itself; give one of them another port"))
        );
    }
    let role = role(&entry).map_err(|message| source.error(span.clone(), message))?;
    let upstream = match entry.upstream.0 {
        UpstreamUrl::Unix(path) => UpstreamUrl::Unix(source.resolve(&path)),
        other => other,
    };
    let upstream_roots = match (&upstream, entry.upstream_ca_file) {
        (UpstreamUrl::Https(_), file) => {
            let roots = pem::roots(file.as_ref().map(|file| source.input(file.get_ref())).as_deref());
            Some(Arc::new(roots.map_err(|message| source.error(file.map_or(span, |file| file.span()), message))?))
        }
        (_, Some(file)) => {
            return Err(source.error(file.span(), "upstream_ca_file is for an https:// upstream; remove it"));
        }
        (_, None) => None,
    };
    Ok(Listener {
        address,
        tls: entry.tls.map(|entry| Tls::check(&entry, &role, source)).transpose()?,
        role,
        trusted_proxies: entry.trusted_proxies.into_iter().map(|network| network.0.0).collect(),
        proxy_protocol: entry.proxy_protocol.map(Spanned::into_inner),
        upstream,
        upstream_roots,
    })
}

fn role(entry: &file::Listen) -> Result<Role, &'static str> {
    let mail =
        Mail { hostname: entry.hostname.as_ref().map(|name| name.0.0.clone()), client_address: entry.client_address };
    match (entry.role, &entry.upstream.0) {
        (Some(file::Role::Smtp), UpstreamUrl::Smtp(_) | UpstreamUrl::Unix(_)) | (None, UpstreamUrl::Smtp(_)) => {
            Ok(Role::Smtp(mail))
        }
        (Some(file::Role::Smtp), _) => Err("write a mail server's address like smtp://127.0.0.1:2525"),
        (_, UpstreamUrl::Smtp(_)) => Err("an smtp:// upstream needs role = \"smtp\""),
        _ if mail.hostname.is_some() || mail.client_address.is_some() => {
            Err("`hostname` and `client_address` are for role = \"smtp\"; remove them")
        }
        _ => Ok(Role::Proxy),
    }
}
