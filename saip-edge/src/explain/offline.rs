//! A pipeline with state of its own, which spends nothing at any daemon.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use http::HeaderMap;
use saip_limits::clock::Now;
use saip_proto::{Context, Outcome};
use tempfile::TempDir;

use crate::config::Config;
use crate::kernel::SubjectHasher;
use crate::pipeline::{Node, Pipeline, Request, Site, Verdict};
use crate::state::Store;

/// It needs a local runtime.
pub struct Offline {
    pub(crate) pipeline: Pipeline,
    _state: TempDir,
}

/// A request as it was saved.
#[derive(Clone)]
pub struct Saved {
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
        Self::new(Config::load(path)?, Now::read())
    }

    /// The result of `GET target` over HTTPS.
    pub async fn outcome(&self, target: &str, headers: &HeaderMap) -> Outcome {
        let request = Request::new(headers, Context::Http { method: "GET", target }, [192, 0, 2, 1].into());
        self.pipeline
            .judge(Request { site: Site { is_tls: true, ..request.site }, ..request }, Now::read())
            .await
            .outcome()
    }

    pub(crate) fn new(mut config: Config, now: Now) -> Result<Self> {
        let state = tempfile::tempdir()?;
        (config.state_dir, config.fleet) = (state.path().into(), None);
        config.registries.iter_mut().for_each(|registry| registry.reports = false);
        let (store, runtime) = (Arc::new(Store::open(state.path())?), tokio::runtime::Handle::current());
        let node = Node::new(&config, &store, (SubjectHasher::random(), None), runtime, None, now)?;
        Ok(Self { pipeline: Pipeline::start(node.into(), 0), _state: state })
    }

    pub(crate) async fn judge<'a>(&self, saved: &'a Saved, now: Now) -> Verdict<'a> {
        let request =
            Request::new(&saved.headers, Context::Http { method: &saved.method, target: &saved.target }, saved.client);
        self.pipeline
            .judge(Request { site: Site { is_tls: saved.is_https, ..request.site }, body: &saved.body, ..request }, now)
            .await
    }
}
