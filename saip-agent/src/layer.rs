//! Signs the requests of a tower service.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context as Task, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Request, Response};
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::body::Body;
use tokio::sync::Mutex;
use tower_service::Service;

use crate::{Agent, AgentForm, Context, Headers, Mode, RollingAgent, SecretAgent, Usage};

/// The most that an edge holds by default.
const MAX_SIGNED_BODY_LEN: usize = 16 << 20;

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The request's own body, or all of it in memory if the signature covers it.
pub type SignedBody<B> = Either<B, Full<Bytes>>;

/// Signs each request. Put it inside any layer that retries or redirects, since a signature is good once.
///
/// ```no_run
/// use http_body_util::Empty;
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use saip_agent::{Agent, Mode, SignLayer};
/// use tower_layer::Layer;
/// use tower_service::Service;
///
/// # async fn fetch() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
/// let layer = SignLayer::new(Agent::open("crawler.key".as_ref(), None)?, Mode::Published);
/// let mut client = layer.layer(Client::builder(TokioExecutor::new()).build_http());
/// let request = http::Request::get("http://site.example/data").body(Empty::new())?;
/// println!("{}", client.call(request).await?.status());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct SignLayer {
    key: Key,
    form: AgentForm,
}

/// A service whose requests are signed.
#[derive(Clone, Debug)]
pub struct Sign<S> {
    layer: SignLayer,
    inner: S,
}

#[derive(Clone, Debug)]
enum Key {
    Public(Arc<Agent>, Mode),
    Secret(Arc<SecretAgent>),
    Rolling(Arc<Mutex<RollingAgent>>),
}

impl SignLayer {
    /// Signs with the protocol of the agent's [`Usage`]. ApertoID and Web Bot Auth hold each body, of up to 16 MiB.
    /// A `User-Agent` that a letter of intent declares replaces the request's own.
    pub fn new(agent: Agent, mode: Mode) -> Self {
        Self::of(Key::Public(agent.into(), mode))
    }

    /// Signs with a plain shared secret.
    pub fn secret(agent: SecretAgent) -> Self {
        Self::of(Key::Secret(agent.into()))
    }

    /// Signs with rolling keys, for one site. Requests take turns up to their answers' heads, and each
    /// `SAIP-Next-Seq` is on disk before its answer is given. It needs a tokio runtime.
    pub fn rolling(agent: RollingAgent) -> Self {
        Self::of(Key::Rolling(Arc::new(agent.into())))
    }

    /// How Web Bot Auth's `Signature-Agent` is written.
    pub fn with_form(self, form: AgentForm) -> Self {
        Self { form, ..self }
    }

    fn of(key: Key) -> Self {
        Self { key, form: AgentForm::String }
    }

    async fn send<S, B, R>(self, mut inner: S, request: Request<B>) -> Result<Response<R>, Failure>
    where
        S: Service<Request<SignedBody<B>>, Response = Response<R>, Error: Into<Failure>>,
        B: Body<Data = Bytes, Error: Into<Failure>>,
    {
        let ((mut head, body), mut turn) = (request.into_parts(), None);
        let (method, target) = (
            head.method.as_str(),
            &[head.uri.path()].into_iter().chain(head.uri.query()).collect::<Vec<_>>().join("?"),
        );
        let context = Context::Http { method, target };
        let (headers, body) = match &self.key {
            Key::Public(agent, mode) if *agent.usage() == Usage::Saip => {
                let declared = agent.record().letter.as_ref().and_then(|letter| letter.user_agent());
                (
                    [
                        agent.headers(context, *mode, None)?,
                        Vec::from_iter(declared.map(|text| ("User-Agent", text.into()))),
                    ]
                    .concat(),
                    Either::Left(body),
                )
            }
            Key::Public(agent, _) => {
                let body = Limited::new(body, MAX_SIGNED_BODY_LEN).collect().await?.to_bytes();
                let headers = match agent.usage() {
                    Usage::WebBotAuth(url) => {
                        agent.web_bot_auth_headers(method, &head.uri, &body, url.as_deref().map(|url| (url, self.form)))
                    }
                    _ => agent.apertoid_headers(method, target, &body),
                };
                (headers?, Either::Right(body.into()))
            }
            Key::Secret(agent) => (agent.headers(context)?, Either::Left(body)),
            Key::Rolling(agent) => {
                (turn.insert(agent.clone().lock_owned().await).headers(context)?, Either::Left(body))
            }
        };
        add(&mut head, headers)?;
        let response = inner.call(Request::from_parts(head, body)).await.map_err(Into::into)?;
        let named = response.headers().get("saip-next-seq").and_then(|value| value.to_str().ok()?.parse().ok());
        if let Some((mut agent, named)) = turn.zip(named) {
            tokio::task::spawn_blocking(move || agent.acknowledge(named)).await??;
        }
        Ok(response)
    }
}

impl<S> tower_layer::Layer<S> for SignLayer {
    type Service = Sign<S>;

    fn layer(&self, inner: S) -> Sign<S> {
        Sign { layer: self.clone(), inner }
    }
}

impl<S, B, R> Service<Request<B>> for Sign<S>
where
    S: Service<Request<SignedBody<B>>, Response = Response<R>, Error: Into<Failure>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: Body<Data = Bytes, Error: Into<Failure>> + Send + 'static,
    R: Send + 'static,
{
    type Response = Response<R>;
    type Error = Failure;
    type Future = Pin<Box<dyn Future<Output = Result<Response<R>, Failure>> + Send>>;

    fn poll_ready(&mut self, task: &mut Task<'_>) -> Poll<Result<(), Failure>> {
        self.inner.poll_ready(task).map_err(Into::into)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        // It is this one that is ready, and not its copy.
        let copy = self.inner.clone();
        Box::pin(self.layer.clone().send(std::mem::replace(&mut self.inner, copy), request))
    }
}

fn add(head: &mut Parts, headers: Headers) -> Result<(), Failure> {
    for (name, value) in headers {
        head.headers.insert(name.parse::<HeaderName>()?, value.parse()?);
    }
    Ok(())
}
