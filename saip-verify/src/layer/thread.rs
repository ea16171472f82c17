//! The thread on which a layer verifies. Signatures from all of a service's requests meet there, and so make batches.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, Method};
use ipnet::IpNet;
use saip_limits::clock::Now;
use saip_limits::{Bounds, Ledger};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use crate::caller::Caller;
use crate::crawlers::{Confirmer, RangeLists};
use crate::failure::Failure;
use crate::keys::{Directories, DirectoryConfig, Dns, DnsConfig, FirstUse, Registries};
use crate::replay::{Nonces, SharedStore};
use crate::request::{Body, Digests, Head, Request};
use crate::resources::{Recent, Resources};
use crate::settings::Settings;
use crate::verifier::{Claims, Verifier};

/// About 20 bytes each. With more than this in one time window, the heaviest signer's window is narrowed.
const MAX_NONCES: usize = 1 << 22;
const KEY_TABLE_BYTES: usize = 64 << 20;
/// Only an instance that has a pinned key gets a row.
const SEQUENCES: Bounds = Bounds::of(1 << 20);

/// What a layer has been built with.
pub struct Options {
    pub settings: Settings,
    pub dns: DnsConfig,
    pub trusted_proxies: Vec<IpNet>,
    pub assumes_https: bool,
    pub max_body_bytes: usize,
}

/// A request that makes a claim.
pub struct Job {
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
    pub is_tls: bool,
    pub peer: IpAddr,
    /// It is closed if the request is given up.
    pub replies: mpsc::Sender<Reply>,
}

pub enum Reply {
    /// A signature covers the body, which stays with the request's own task.
    NeedsDigests(oneshot::Sender<Result<Digests, Failure>>),
    Identified(Caller),
}

/// Starts the thread, which ends when the last sender is dropped. The queue is as long as the service has requests.
pub fn start(
    options: Arc<Options>,
    store: Option<Box<dyn SharedStore + Send>>,
) -> io::Result<mpsc::UnboundedSender<Job>> {
    let ((jobs, queue), (report, started)) = (mpsc::unbounded_channel(), std::sync::mpsc::channel());
    std::thread::Builder::new().name("saip-verify".into()).spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default());
        match runtime.and_then(|runtime| Ok((resources(&options, runtime.handle())?, runtime))) {
            Ok((resources, runtime)) => {
                let _ = report.send(Ok(()));
                runtime.block_on(serve(queue, options, resources.into(), store));
            }
            Err(error) => drop(report.send(Err(error))),
        }
    })?;
    started.recv().map_err(io::Error::other)?.map(|()| jobs)
}

fn resources(options: &Options, runtime: &Handle) -> io::Result<Resources> {
    let dns = Dns::new(&options.dns, runtime.clone());
    let fetching = DirectoryConfig { roots: Vec::new(), allow_networks: Vec::new(), setting: "this site" };
    let lists = RangeLists::new(fetching.clone(), dns.clone(), runtime.clone(), None);
    Ok(Resources {
        crawlers: Confirmer::new(lists, dns.clone(), runtime.clone()),
        directories: Directories::new(fetching, dns.clone(), runtime.clone()),
        dns,
        registries: Registries::new(&[], runtime.clone(), saip_limits::KeyedHash::random()),
        first_use: FirstUse::load(None).map_err(io::Error::other)?.into(),
        ed25519: saip_ed25519::Verifier::new(KEY_TABLE_BYTES).into(),
        nonces: Nonces::in_memory(MAX_NONCES, options.settings.windows.longest()).into(),
        sequences: Ledger::new(SEQUENCES, []).into(),
        recent: Recent::default(),
    })
}

async fn serve(
    mut queue: mpsc::UnboundedReceiver<Job>,
    options: Arc<Options>,
    resources: Arc<Resources>,
    store: Option<Box<dyn SharedStore + Send>>,
) {
    let verifier = Rc::new(Verifier::start(resources.clone(), 0, store.map(|store| store as _)));
    let dns = resources.dns.clone();
    tokio::task::spawn_local(async move { dns.client().watch_support().await });
    tokio::task::spawn_local(async move {
        for round in 0.. {
            tokio::time::sleep(Duration::from_secs(1)).await;
            // Only a journal can fail, and there is none.
            let _ = resources.nonces.sweep(round, Now::read().unix());
            resources.recent.summarize_log();
        }
    });
    while let Some(job) = queue.recv().await {
        let (verifier, options) = (verifier.clone(), options.clone());
        tokio::task::spawn_local(async move {
            tokio::select! {
                caller = identify(&verifier, &options, &job) => drop(job.replies.send(Reply::Identified(caller)).await),
                () = job.replies.closed() => {}
            }
        });
    }
}

async fn identify(verifier: &Verifier, options: &Options, job: &Job) -> Caller {
    let Job { method, target, headers, is_tls, peer, .. } = job;
    let head = Head { method: method.as_str(), target, headers, is_tls: *is_tls, peer: *peer };
    let is_trusted = |address| options.trusted_proxies.iter().any(|network| network.contains(&address));
    match Request::http(head, is_trusted, Now::read()) {
        Ok(mut request) => {
            request.body = job;
            let claims = Claims::read(&request, options.settings.crawlers.claimed(headers), &options.settings);
            verifier.verify(claims, &request, &options.settings).await
        }
        Err(failure) => Caller::unreadable(None, failure),
    }
}

impl Body for Job {
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Failure>> {
        Box::pin(async {
            let (sender, digests) = oneshot::channel();
            let _ = self.replies.send(Reply::NeedsDigests(sender)).await;
            digests.await.unwrap_or_else(|_| Err(Failure::temporary("the request has been given up")))
        })
    }
}
