//! A pipeline with state of its own, which uses up no nonce or token of any daemon.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use http::HeaderMap;
use saip_limits::clock::Now;
use saip_policy::Decision;
use saip_proto::Outcome;
use saip_verify::internal::{Body, CrawlerClaim, Head, Request, steps};
use tempfile::TempDir;

use crate::config::{self, Config};
use crate::kernel::SubjectHasher;
use crate::node::Node;
use crate::pipeline::Pipeline;
use crate::report::Logs;
use crate::state::Store;

/// It needs a local runtime.
pub struct Offline {
    pub(crate) pipeline: Pipeline,
    state: Arc<TempDir>,
}

/// A request as it was saved.
#[derive(Clone)]
pub struct SavedRequest {
    pub method: String,
    pub target: String,
    pub is_https: bool,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub client: IpAddr,
}

impl Offline {
    /// With the configuration in this file.
    pub fn load(path: &Path) -> Result<Self> {
        Self::new(config::load(path)?, Now::read())
    }

    /// What starts another worker on the same state, on the thread that calls it. The configuration must allow so many.
    pub fn worker(&self, number: usize) -> impl FnOnce() -> Self + Send + use<> {
        let (node, state) = (self.pipeline.node().clone(), self.state.clone());
        move || Self { pipeline: Pipeline::start(node, number), state }
    }

    /// The result of `GET target` over HTTPS.
    pub async fn outcome(&self, target: &str, headers: &HeaderMap) -> Outcome {
        let head = Head { method: "GET", target, headers, is_tls: true, peer: [192, 0, 2, 1].into() };
        self.decide(head, &"", Now::read()).await.outcome()
    }

    pub(crate) fn new(mut config: Config, now: Now) -> Result<Self> {
        let state = tempfile::tempdir()?;
        let stored_ranges = config.ranges_dir();
        (config.state_dir, config.fleet) = (state.path().into(), None);
        copy_files(&stored_ranges, &config.ranges_dir())?;
        config.registries.iter_mut().for_each(|registry| registry.reports = false);
        let (store, runtime) = (Arc::new(Store::open(state.path())?), tokio::runtime::Handle::current());
        let node = Node::new(&config, &store, SubjectHasher::random(), None, runtime, Logs::default(), now)?;
        Ok(Self { pipeline: Pipeline::start(node.into(), 0), state: state.into() })
    }

    pub(crate) async fn judge(&self, saved: &SavedRequest, now: Now) -> Decision {
        let SavedRequest { method, target, is_https, headers, body, client } = saved;
        self.decide(Head { method, target, headers, is_tls: *is_https, peer: *client }, body, now).await
    }

    async fn decide(&self, head: Head<'_>, body: &dyn Body, now: Now) -> Decision {
        let mut request = match Request::http(head, |_| false, now) {
            Ok(request) => request,
            Err(failure) => return Decision::new(Err(failure.into())),
        };
        request.body = body;
        let mut caller = self.pipeline.identify(&request).await;
        if caller.crawler().is_some() {
            self.pipeline.confirm_crawler(&mut caller, &request).await;
        }
        if let Some(claim @ CrawlerClaim { crawler, .. }) = caller.crawler() {
            steps::note("crawler", || format!("{} ({}), {}", crawler.name, crawler.purpose, claim.confirmation()));
        }
        self.pipeline.decide(&request, &caller, None).await
    }
}

/// Passes over what this user may not read.
fn copy_files(from: &Path, to: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in from.read_dir().into_iter().flatten().flatten() {
        let _ = std::fs::copy(entry.path(), to.join(entry.file_name()));
    }
    Ok(())
}
