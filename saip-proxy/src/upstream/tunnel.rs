//! A connection that has switched protocols.

use std::io;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::http1::Http1;

/// The upstream's half. It keeps the exchange that asked for the switch open.
pub struct Tunnel {
    upstream: Box<Http1>,
    /// Counts bytes for the exchange, which it holds.
    count_sent: Box<dyn Fn(u64)>,
}

impl Tunnel {
    pub fn new(upstream: Box<Http1>, count_sent: impl Fn(u64) + 'static) -> Self {
        Self { upstream, count_sent: Box::new(count_sent) }
    }

    /// Copies both ways until both have closed. `early` is what the client sent before the switch.
    pub async fn join(self, mut client: impl AsyncRead + AsyncWrite + Unpin, early: Bytes) -> io::Result<()> {
        let (mut upstream, first) = self.upstream.into_tunnel();
        client.write_all(&first).await?;
        client.flush().await?;
        (self.count_sent)(first.len() as u64);
        upstream.write_all(&early).await?;
        upstream.flush().await?;
        tokio::io::copy_bidirectional(&mut client, &mut upstream).await.map(|(_, sent)| (self.count_sent)(sent))
    }
}
