//! A connection that has switched protocols.

use std::any::Any;
use std::io;
use std::rc::Rc;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::http1::Http1;

/// The upstream's half. It keeps the exchange that asked for the switch open.
pub struct Tunnel {
    upstream: Box<Http1>,
    _exchange: Rc<dyn Any>,
}

impl Tunnel {
    pub fn new(upstream: Box<Http1>, exchange: Rc<dyn Any>) -> Self {
        Self { upstream, _exchange: exchange }
    }

    /// Copies both ways until both have closed. `early` is what the client sent before the switch.
    pub async fn join(self, mut client: impl AsyncRead + AsyncWrite + Unpin, early: Bytes) -> io::Result<()> {
        let (mut upstream, first) = self.upstream.into_tunnel();
        client.write_all(&first).await?;
        client.flush().await?;
        upstream.write_all(&early).await?;
        upstream.flush().await?;
        tokio::io::copy_bidirectional(&mut client, &mut upstream).await.map(drop)
    }
}
