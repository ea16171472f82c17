//! Starts the parts, and stops them in order.
//!
//! The thread that calls [`Daemon::start`] runs the admin socket and the periodic tasks. DNS has a thread of
//! its own, and each worker has one.

mod host;
mod periodic;
mod privileges;
mod runtime;
mod service_manager;
mod worker;

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
pub use runtime::local_runtime;
use saip_limits::clock::{Now, monotonic};
use saip_proxy::{BoundSockets, ErrorLog, Shutdown};
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;

use crate::acme::Renewer;
use crate::admin::{
    self, AdminSocket, Control, FeedFollower, FleetRecovery, FleetSync, ListenerStatus, LiveRules, ProcessState,
    Reloader,
};
use crate::config::Config;
use crate::kernel::SubjectHasher;
use crate::listeners::{AuthCache, Notifier, OpenListeners};
use crate::node::Node;
use crate::output;
use crate::report::{LineLog, Logs};
use crate::resolver::Resolver;
use crate::state::Store;

pub struct Daemon {
    pub control: Rc<Control>,
    node: Arc<Node>,
    is_ready: Rc<Cell<bool>>,
    stopping: watch::Sender<Shutdown>,
    /// Each worker's result. It is closed once all have ended.
    ended: mpsc::UnboundedReceiver<io::Result<()>>,
}

impl Daemon {
    /// Every listener is serving when this returns. It needs a [`local_runtime`].
    pub async fn start(config: &Config) -> Result<Self> {
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        crate::descriptors::raise_limit();
        let bound = host::bind(config)?;
        let store = Arc::new(Store::open(&config.state_dir)?);
        let admin_socket = AdminSocket::open(&config.admin_socket)?;
        let hasher = SubjectHasher::random();
        let (kernel, kernel_off) = host::start_kernel(config, &store, &hasher, &bound)?
            .map_or_else(|reason| (None, Some(reason)), |kernel| (Some(kernel), None));
        let admin_http = bind_admin(config.admin_http, "admin.http").await?;
        let dashboard = bind_admin(config.dashboard(), "the dashboard").await?;
        let logs = Logs::default().open(config)?;
        privileges::give_up(config)?;
        output::log_in_background();
        logs.all().try_for_each(LineLog::start)?;

        let dns_runtime = runtime::start_dns_thread()?;
        let node = Arc::new(Node::new(config, &store, hasher, kernel, dns_runtime.clone(), logs, Now::read())?);
        let resolver = Resolver::start(node.verification.dns.clone(), &config.dns, dns_runtime).await?;

        let (listeners, assignments) = OpenListeners::new(node.clone(), config);
        let listeners = Rc::new(listeners);
        let connections: Arc<[_]> = (0..config.workers).map(|_| AtomicUsize::new(0)).collect();
        let error_log = Arc::new(ErrorLog::default());
        let fleet = node.fleet_store();
        let renewer = Rc::new(Renewer::new(config, node.certificates.clone(), fleet.clone()));
        let process = ProcessState {
            renewer: renewer.clone(),
            error_log: error_log.clone(),
            started: Instant::now(),
            listeners: listeners.clone(),
            dashboard: dashboard.as_ref().map(TcpListener::local_addr).transpose()?,
            kernel_off,
            connections: connections.clone(),
        };
        let notifier = Notifier::default();
        let rules = Rc::new(LiveRules::new(node.clone(), store.clone(), notifier.clone()));
        let reloader = Rc::new(Reloader::new(
            node.clone(),
            store.clone(),
            rules.clone(),
            resolver,
            listeners.clone(),
            renewer.clone(),
            config,
        ));
        let control = Rc::new(Control {
            node: node.clone(),
            process,
            rules: rules.clone(),
            reloader: reloader.clone(),
            fleet: fleet.clone(),
        });
        if let Some(fleet) = fleet.clone() {
            FleetSync { node: node.clone(), store: store.clone(), rules: rules.clone(), fleet: fleet.clone() }
                .start()
                .await?;
            FleetRecovery::start(node.clone(), fleet, config.workers).await;
        }
        for (registry, _) in node.verification.registries.all().iter().filter(|(registry, _)| registry.follows) {
            let follower = FeedFollower {
                config: registry.clone(),
                node: node.clone(),
                store: store.clone(),
                rules: rules.clone(),
                fleet: fleet.clone(),
            };
            spawn_local(follower.run());
        }
        let (is_ready, stopping) = (Rc::new(Cell::new(true)), watch::Sender::new(Shutdown::NotRequested));
        if let Some(listener) = admin_http {
            tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
            spawn_local(admin::serve_probes(listener, control.clone(), is_ready.clone()));
        }
        if let Some(listener) = dashboard {
            tracing::info!("the dashboard is at http://{}/", listener.local_addr()?);
            spawn_local(admin::serve_dashboard(listener, node.clone(), config.daemon_options()));
        }

        bound.iter().try_for_each(BoundSockets::listen)?;
        drop(listeners.apply(listeners.prepare_first(config, bound)?));
        let answers = Arc::new(AuthCache::default());
        let (report_end, ended) = mpsc::unbounded_channel();
        for (index, assignments) in assignments.into_iter().enumerate() {
            let setup = worker::WorkerSetup {
                index,
                node: node.clone(),
                assignments,
                error_log: error_log.clone(),
                answers: answers.clone(),
                connections: connections.clone(),
                inbox: notifier.subscribe(),
                stopping: stopping.subscribe(),
            };
            let report_end = report_end.clone();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || report_end.send(setup.run()))?;
        }

        spawn_local(periodic::sweep(node.clone(), rules, error_log));
        spawn_local(periodic::relay_drops(node.clone(), notifier));
        spawn_local(async move { reloader.watch_files().await });
        spawn_local(async move { renewer.run().await });
        let served = control.clone();
        spawn_local(async move { admin_socket.await.serve(served).await });
        tracing::info!(
            "state is in {}, and the admin socket is {}",
            config.state_dir.display(),
            config.admin_socket.display()
        );
        crate::memory::give_back();
        listeners.all().iter().for_each(|open| tracing::info!("listening on {}", ListenerStatus::of(open)));
        service_manager::notify(NotifyState::Ready);
        Ok(Self { control, node, is_ready, stopping, ended })
    }

    /// Waits for a worker to end before it was told to.
    pub async fn failure(&mut self) -> anyhow::Error {
        match self.ended.recv().await {
            Some(Err(error)) => anyhow!(error).context("a worker has failed"),
            _ => anyhow!("a worker has stopped"),
        }
    }

    /// Serves on for `timeouts.unready`, so that a balancer has time to see `/readyz` fail.
    pub async fn withdraw(&self) {
        let time = self.control.process.listeners.timeouts().unready;
        self.is_ready.set(false);
        if !time.is_zero() {
            tracing::info!("not ready, and serving for {} more", humantime::format_duration(time));
            tokio::time::sleep(time).await;
        }
    }

    /// Accepts no more connections, and lets those that are open finish.
    pub async fn stop(mut self) -> Result<()> {
        service_manager::notify(NotifyState::Stopping);
        self.is_ready.set(false);
        self.control.process.listeners.close();
        self.stopping.send_replace(Shutdown::Graceful { since: monotonic() });
        // An inherited socket keeps its filter, which must not go on dropping by these rules.
        self.node.kernel.iter().for_each(|kernel| kernel.set_enforcing(false));
        while self.ended.recv().await.is_some() {}
        self.node.report.logs.load().all().for_each(LineLog::flush);
        self.node.verification.nonces.close().context("cannot close the nonce journal")
    }
}

async fn bind_admin(address: Option<SocketAddr>, purpose: &str) -> Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    TcpListener::bind(address).await.map(Some).with_context(|| format!("cannot listen on {address} for {purpose}"))
}
