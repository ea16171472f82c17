//! A body that a signature covers. It is hashed, and held until the verdict, so that none of it goes upstream before.

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use saip_limits::Owner;
use saip_proto::Outcome;
use saip_proxy::{Incoming, Payload};
use saip_verify::Failure;
use saip_verify::internal::{Digests, Request};
use sha2::{Digest, Sha256, Sha512};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncSeekExt, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;

use super::spool::Allocation;
use super::worker::Worker;

/// More than this goes to disk, in pieces of this size.
const IN_MEMORY: usize = 64 << 10;

/// A request's body, which the pipeline may ask to have hashed.
pub struct BodyBuffer<'a> {
    worker: &'a Worker,
    client: IpAddr,
    wants_sha512: bool,
    state: RefCell<State>,
}

enum State {
    Unread(Incoming),
    Buffered(Box<Buffered>, Result<Digests, Failure>),
    /// It has been passed on, or some of it is gone.
    Spoiled,
}

struct Buffered {
    spilled: Option<(File, Allocation)>,
    /// What follows the file.
    tail: Vec<u8>,
    /// What has not been read, if it was too much. In observe mode the request is served all the same.
    rest: Option<Incoming>,
    trailers: Option<HeaderMap>,
    size: SizeHint,
}

impl<'a> BodyBuffer<'a> {
    pub fn new(body: Incoming, request: &Request<'_>, worker: &'a Worker) -> Self {
        let wants_sha512 = !body.is_end_stream() && request.headers.contains_key("content-digest");
        Self { worker, client: request.client, wants_sha512, state: State::Unread(body).into() }
    }

    /// The body to pass on, whether it has been read or not.
    pub fn release(&self) -> Option<Payload> {
        match self.state.replace(State::Spoiled) {
            State::Unread(body) => Some(Payload::Left(body)),
            State::Buffered(held, _) => Some(Payload::Right(Box::into_pin(held))),
            State::Spoiled => None,
        }
    }

    /// Moves the rest of the body into `held`.
    async fn hold(&self, held: &mut Buffered) -> Result<Digests, Failure> {
        let (limit, size) = (self.worker.limits.get().signed_body_bytes, held.size);
        let too_large =
            || Failure::new(Outcome::BodyTooLarge, format!("a signed body may have {} MiB here", limit >> 20));
        if size.lower() > limit as u64 {
            return Err(too_large());
        }
        let mut hashes = (Sha256::new(), (self.wants_sha512 || held.is_end_stream()).then(Sha512::new));
        let mut len = 0;
        while let Some(body) = &mut held.rest
            && let Some(frame) =
                timeout(self.worker.timeouts.get().body, body.frame()).await.map_err(|_| unfinished("stalled"))?
        {
            let data = match frame.map_err(|_| unfinished("is broken"))?.into_data() {
                Ok(data) => data,
                Err(frame) => {
                    held.trailers = frame.into_trailers().ok();
                    break;
                }
            };
            len += data.len();
            held.tail.extend_from_slice(&data);
            if len > limit {
                return Err(too_large());
            }
            hashes.0.update(&data);
            hashes.1.iter_mut().for_each(|hash| hash.update(&data));
            if held.tail.len() > IN_MEMORY {
                self.spill(held).await?;
            }
        }
        held.rest = None;
        Ok(Digests { sha256: hashes.0.finalize().into(), sha512: hashes.1.map(|hash| hash.finalize().into()) })
    }

    async fn spill(&self, held: &mut Buffered) -> Result<(), Failure> {
        let spool = self.worker.spool.borrow().clone();
        let (file, allocation) = match &mut held.spilled {
            Some(spilled) => spilled,
            None => {
                // It has no name, so nothing is left behind by a crash.
                let file = tempfile::tempfile_in(&spool.folder).map_err(|error| self.disk_failure(&error))?;
                held.spilled.insert((file.into(), Allocation::new(spool.clone(), Owner::address(self.client))))
            }
        };
        if !allocation.grow(held.tail.len()) {
            return Err(Failure::temporary(
                "too many signed bodies are being held (limits.held_bodies_mib); try again",
            ));
        }
        let written = file.write_all(&std::mem::take(&mut held.tail)).await.and(file.flush().await);
        written.map_err(|error| self.disk_failure(&error).unservable())
    }

    fn disk_failure(&self, error: &io::Error) -> Failure {
        if self.worker.server.error_log.overload.admits() {
            tracing::error!("cannot hold a signed body in {}: {error}", self.worker.spool.borrow().folder.display());
        }
        Failure::temporary(format!("the body could not be held on disk: {}", error.kind()))
    }
}

impl saip_verify::internal::Body for BodyBuffer<'_> {
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Failure>> {
        Box::pin(async {
            let (held, digests) = match self.state.replace(State::Spoiled) {
                State::Buffered(held, digests) => (held, digests),
                State::Unread(body) => {
                    let mut held = Box::new(Buffered {
                        spilled: None,
                        tail: Vec::new(),
                        trailers: None,
                        size: body.size_hint(),
                        rest: Some(body),
                    });
                    let digests = timeout(self.worker.timeouts.get().response, self.hold(&mut held))
                        .await
                        .map_err(|_| unfinished("took too long"))
                        .flatten();
                    if let Some((file, _)) = &mut held.spilled {
                        file.rewind().await.map_err(|error| self.disk_failure(&error))?;
                    }
                    (held, digests)
                }
                State::Spoiled => return Err(unfinished("is broken")),
            };
            self.state.replace(State::Buffered(held, digests.clone()));
            digests
        })
    }
}

impl Body for Buffered {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if let Some((file, _)) = &mut self.spilled {
            let mut piece = vec![0; IN_MEMORY];
            let mut buffer = ReadBuf::new(&mut piece);
            ready!(Pin::new(file).poll_read(context, &mut buffer))?;
            match buffer.filled().len() {
                0 => self.spilled = None,
                len => return Poll::Ready(Some(Ok(Frame::data(Bytes::from(piece).slice(..len))))),
            }
        }
        if self.tail.is_empty()
            && let Some(rest) = &mut self.rest
        {
            return Pin::new(rest).poll_frame(context);
        }
        let tail = (!self.tail.is_empty()).then(|| Frame::data(std::mem::take(&mut self.tail).into()));
        Poll::Ready(tail.or_else(|| self.trailers.take().map(Frame::trailers)).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.spilled.is_none()
            && self.tail.is_empty()
            && self.trailers.is_none()
            && self.rest.as_ref().is_none_or(Body::is_end_stream)
    }

    /// As the client gave it, so that the body is framed as it would have been.
    fn size_hint(&self) -> SizeHint {
        self.size
    }
}

fn unfinished(how: &str) -> Failure {
    Failure::new(Outcome::Malformed, format!("the request's body {how}")).unservable()
}
