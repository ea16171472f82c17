//! The `[fleet]` table. No message repeats a URL, since it may hold a password.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use redis::{ClientTlsConfig, ConnectionAddr, IntoConnectionInfo};
use toml::Spanned;

use super::error::{Checked, Source, read_text};
use super::file::Fleet;
use super::{pem, tls};
use crate::fleet::{FleetConfig, NonceLayout, Topology};

pub fn check(entry: Fleet, source: &Source) -> Checked<Arc<FleetConfig>> {
    let wrong = |message| source.error(source.span_of("fleet"), message);
    let servers =
        entry.redis.iter().map(|url| with_scheme(url.trim()).into_connection_info()).collect::<Result<Vec<_>, _>>();
    let servers = servers.ok().filter(|servers| !servers.is_empty());
    let servers =
        servers.ok_or_else(|| wrong("write fleet.redis like \"redis://127.0.0.1:6379\", or with rediss:// for TLS"))?;
    let topology = match (entry.cluster, entry.sentinel_master) {
        (true, None) => Topology::Cluster,
        (false, Some(name)) => Topology::Sentinel(name),
        (false, None) if servers.len() == 1 => Topology::Single,
        (true, Some(_)) => return Err(wrong("`cluster` and `sentinel_master` exclude each other; remove one")),
        _ => return Err(wrong("for several servers give either `cluster = true` or `sentinel_master`")),
    };
    if entry.cluster && entry.nonces == NonceLayout::Sets {
        return Err(wrong("`nonces = \"sets\"` would send each second's nonces to one server of a cluster; remove it"));
    }
    let prefix = entry.prefix.unwrap_or("saip".into());
    if prefix.contains(['{', '}']) {
        return Err(wrong("fleet.prefix cannot hold a brace, which would put every key on one node of a cluster"));
    }
    let password = entry.password_file.map(|name| {
        read_text(&source.input(name.get_ref()))
            .map(|text| text.trim().into())
            .map_err(|message| source.error(name.span(), message))
    });
    let roots = entry.ca_file.map(|name| pem::authorities(&name, source).and_then(|_| pem_bytes(&name, source)));
    let is_tls = servers.iter().all(|server| matches!(server.addr(), ConnectionAddr::TcpTls { .. }));
    let identity = match (entry.certificate_file, entry.key_file) {
        (None, None) => None,
        (Some(_), Some(_)) if !is_tls => {
            return Err(wrong("a client certificate needs TLS; write the URL with rediss://"));
        }
        (Some(certificate), Some(key)) => {
            tls::identity(&certificate, &key, source)?;
            Some(ClientTlsConfig {
                client_cert: pem_bytes(&certificate, source)?,
                client_key: pem_bytes(&key, source)?,
            })
        }
        _ => return Err(wrong("give both `certificate_file` and `key_file`, or neither")),
    };
    let timeout = entry.timeout.map_or(Duration::from_secs(1), |span| span.0.into());
    Ok(Arc::new(FleetConfig {
        servers,
        topology,
        password: password.transpose()?,
        roots: roots.transpose()?,
        identity,
        prefix,
        nonces: entry.nonces,
        when_down: entry.when_down,
        timeout,
    }))
}

fn pem_bytes(name: &Spanned<PathBuf>, source: &Source) -> Checked<Vec<u8>> {
    let text = pem::read_pem(&source.resolve(name.get_ref()));
    text.map(String::into_bytes).map_err(|message| source.error(name.span(), message))
}

/// `HOST:PORT` is a store without TLS.
fn with_scheme(url: &str) -> String {
    let is_bare = !url.contains('/') && url.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    if is_bare { format!("redis://{url}") } else { url.into() }
}
