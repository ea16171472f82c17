//! Connects to the mail server, and tells it who the client is.

use std::io;
use std::net::{IpAddr, SocketAddr};

use tokio::net::UnixStream;

use super::wire::{Reply, Wire};
use super::xclient::{self, ClientNames};
use crate::config::{ClientAddress, Mail, Timeouts, UpstreamUrl};
use crate::listeners::listener::ListenerContext;

pub struct Greeted {
    pub server: Wire,
    /// For the client.
    pub greeting: Reply,
    pub hostname: String,
}

/// `local` is the address that the client has called.
pub async fn connect(
    listener: &ListenerContext,
    mail: &Mail,
    client: SocketAddr,
    local: SocketAddr,
) -> io::Result<Greeted> {
    let uses_xclient = matches!(mail.client_address, None | Some(ClientAddress::Xclient));
    // First, so that the wait for DNS does not hold one of the server's processes.
    let names = if uses_xclient { Some(ClientNames::look_up(listener, client.ip()).await) } else { None };
    let routes = listener.routes();
    let mut server = open_first(&routes.config.upstreams[0].servers, &listener.worker.timeouts.get()).await?;
    if mail.client_address == Some(ClientAddress::Proxy) {
        server.write_line(proxy_header(client, local).as_bytes());
    }
    let mut greeting = server.reply().await?;
    let first_word = greeting.texts().next().and_then(|text| text.split(' ').next()).unwrap_or_default();
    let is_plain =
        !first_word.is_empty() && first_word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    let hostname =
        mail.hostname.clone().unwrap_or_else(|| if is_plain { first_word } else { "localhost" }.to_ascii_lowercase());

    if let Some(names) = names
        && greeting.is_success()
    {
        let offer = server.ask(format!("EHLO {hostname}").as_bytes()).await?;
        let is_local = client.ip().is_loopback() || client.ip() == local.ip().to_canonical();
        match xclient::command(&offer, client, local, &names) {
            Some(command) => greeting = server.ask(command.as_bytes()).await?,
            None if is_local && mail.client_address.is_none() => {}
            // Servers relay for their own host, and would take every client for that.
            None => {
                return Err(io::Error::other(
                    "it does not offer XCLIENT; allow the edge to use that, or set client_address",
                ));
            }
        }
    }
    Ok(Greeted { server, greeting, hostname })
}

/// Connects to the first of the servers that can be reached.
async fn open_first(servers: &[UpstreamUrl], timeouts: &Timeouts) -> io::Result<Wire> {
    let mut opened = Err(io::ErrorKind::NotFound.into());
    for url in servers {
        opened = tokio::time::timeout(timeouts.connect, open(url, timeouts)).await.map_err(io::Error::from).flatten();
        if opened.is_ok() {
            break;
        }
    }
    opened
}

async fn open(url: &UpstreamUrl, timeouts: &Timeouts) -> io::Result<Wire> {
    Ok(match url {
        UpstreamUrl::Unix(path) => Wire::new(UnixStream::connect(path).await?, timeouts.response),
        UpstreamUrl::Smtp(authority) => Wire::new(saip_proxy::connect_tcp(authority, 25).await?, timeouts.response),
        other => return Err(io::Error::other(format!("{other} is no mail server"))),
    })
}

fn proxy_header(client: SocketAddr, local: SocketAddr) -> String {
    let (family, to): (_, IpAddr) = match (client.ip(), local.ip().to_canonical()) {
        (IpAddr::V4(_), to @ IpAddr::V4(_)) => ("TCP4", to),
        (IpAddr::V4(_), _) => ("TCP4", [0; 4].into()),
        (_, to @ IpAddr::V6(_)) => ("TCP6", to),
        _ => ("TCP6", [0_u16; 8].into()),
    };
    format!("PROXY {family} {} {to} {} {}", client.ip(), client.port(), local.port())
}
