//! Starts the daemon's parts.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use anyhow::{Result, bail};
use futures_util::FutureExt;
use saip_limits::clock::Now;
use saip_proxy::{BoundSockets, ErrorLog, Shutdown};
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinSet, spawn_local};

use super::worker::WorkerSetup;
use super::{Daemon, host, periodic, privileges, runtime};
use crate::acme::Renewer;
use crate::admin::{
    self, AdminSocket, Control, FeedFollower, FleetRecovery, FleetSync, ListenerStatus, LiveRules, ProcessState,
    Reloader,
};
use crate::config::Config;
use crate::kernel::SubjectHasher;
use crate::listeners::{Assignment, AuthCache, Notifier, OpenListeners};
use crate::node::Node;
use crate::report::{LineLog, Logs};
use crate::resolver::Resolver;
use crate::state::Store;
use crate::take_over::{HandOver, HeldPage, Inheritance, Predecessor};
use crate::{output, service_manager};

impl Daemon {
    /// Every listener is serving when this returns. It needs a [`super::local_runtime`].
    pub async fn start(config: &Config, takes_over: bool) -> Result<Self> {
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        crate::descriptors::raise_limit();
        let (predecessor, inheritance) =
            if takes_over { Predecessor::find(config).await?.unzip() } else { (None, None) };
        let Inheritance { store, listeners, mut pages, hooks } = inheritance.unwrap_or_default();
        let bound = match host::bind(config, listeners) {
            Err(error) if takes_over && predecessor.is_none() && is_in_use(&error) => {
                bail!("{error:#}; if a daemon with another state_dir or admin.socket has it, restart that instead")
            }
            bound => bound?,
        };
        let store = Arc::new(store.map_or_else(|| Store::open(&config.state_dir), Ok)?);
        let origin = match predecessor {
            Some(predecessor) => Origin::TakeOver(predecessor),
            None => Origin::Fresh(AdminSocket::open(&config.admin_socket)?),
        };
        // A predecessor's sockets keep its filter for as long as it serves.
        let (hasher, filtered) =
            (SubjectHasher::random(), if matches!(origin, Origin::Fresh(_)) { &bound[..] } else { &[] });
        let (kernel, kernel_off) = host::start_kernel(config, &store, &hasher, filtered, hooks)?
            .map_or_else(|reason| (None, Some(reason)), |kernel| (Some(kernel), None));
        let probes = host::bind_page(config.admin_http, &mut pages, "admin.http")?;
        let dashboard = host::bind_page(config.dashboard(), &mut pages, "the dashboard")?;
        drop(pages);
        let [probes_listener, dashboard_listener] = [listener_of(probes.as_ref())?, listener_of(dashboard.as_ref())?];
        let logs = Logs::default().open(config)?;
        privileges::give_up(config)?;
        output::log_in_background();
        logs.all().try_for_each(LineLog::start)?;

        let dns_runtime = runtime::start_dns_thread()?;
        let node = Arc::new(Node::new(config, &store, hasher, kernel, dns_runtime.clone(), logs, Now::read())?);
        let resolver = Resolver::start(node.verification.dns.clone(), &config.dns, dns_runtime).await?;
        let (listeners, assignments) = OpenListeners::new(node.clone(), config);
        let (listeners, fleet, notifier) = (Rc::new(listeners), node.fleet_store(), Notifier::default());
        let renewer = Rc::new(Renewer::new(config, node.certificates.clone(), fleet.clone()));
        let rules = Rc::new(LiveRules::new(node.clone(), store, notifier.clone()));
        let reloader = Reloader::new(node.clone(), rules.clone(), resolver, listeners.clone(), renewer.clone(), config);
        let process = ProcessState {
            renewer,
            error_log: Arc::new(ErrorLog::default()),
            auth_cache: Arc::new(AuthCache::new(node.verification.nonces.derive_hash("auth"))),
            started: Instant::now(),
            listeners: listeners.clone(),
            dashboard: dashboard_listener.as_ref().map(TcpListener::local_addr).transpose()?,
            kernel_off,
            connections: (0..config.workers).map(|_| AtomicUsize::new(0)).collect(),
        };
        let control = Rc::new(Control { node: node.clone(), process, rules, reloader: reloader.into(), fleet });

        if let Some(fleet) = &control.fleet {
            fleet.link.first_attempt().await;
        }
        let (stopping, mut tasks) = (watch::Sender::new(Shutdown::NotRequested), JoinSet::new());
        let start_workers = || start_workers(&control, assignments, &notifier, &stopping);
        let (ended, admin_socket) = match origin {
            Origin::Fresh(admin_socket) => {
                if let Some(sync) = fleet_sync(&control) {
                    sync.start().await?;
                }
                recover_fleet(&control, config).await;
                bound.iter().try_for_each(BoundSockets::listen)?;
                drop(listeners.apply(listeners.prepare_first(config, bound)?));
                (start_workers()?, admin_socket.left_future())
            }
            Origin::TakeOver(predecessor) => {
                recover_fleet(&control, config).await;
                let (ended, serving) = (start_workers()?, listeners.prepare_first(config, bound)?);
                // With no listener yet, the workers get ready.
                listeners.apply(serving.without_listeners()).await;
                let admin_socket = predecessor.replace(&control, config).await?;
                drop(listeners.apply(serving));
                tracing::info!("has taken over from the daemon that was running");
                if config.has_changed_on_disk() {
                    control.reloader.reload_soon();
                }
                // The predecessor has kept the rules current, so no request has to wait for this.
                if let Some(sync) = fleet_sync(&control) {
                    tasks.spawn_local(async {
                        sync.start()
                            .await
                            .unwrap_or_else(|error| tracing::error!("cannot follow the fleet: {error:#}"));
                    });
                }
                (ended, std::future::ready(admin_socket).right_future())
            }
        };

        let (is_ready, handed_over) = (Rc::new(Cell::new(true)), watch::Sender::new(false));
        if let Some(listener) = probes_listener {
            tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
            spawn_local(admin::serve_probes(listener, handed_over.subscribe(), control.clone(), is_ready.clone()));
        }
        if let Some(listener) = dashboard_listener {
            tracing::info!("the dashboard is at http://{}/", listener.local_addr()?);
            spawn_local(admin::serve_dashboard(listener, handed_over.subscribe(), node, config.daemon_options()));
        }
        let ((take_over, take_overs), served, until) =
            (mpsc::unbounded_channel(), control.clone(), handed_over.subscribe());
        spawn_local(async move { admin_socket.await.serve(served, take_over, until).await });
        let hand_over = HandOver {
            control: control.clone(),
            admin_socket: config.admin_socket.clone(),
            pages: probes.into_iter().chain(dashboard).collect(),
            is_done: handed_over.clone(),
        };
        let hand_over = spawn_local(hand_over.run(take_overs));
        start_tasks(&control, notifier, &mut tasks);
        tracing::info!(
            "state is in {}, and the admin socket is {}",
            config.state_dir.display(),
            config.admin_socket.display()
        );
        crate::memory::give_back();
        listeners.all().iter().for_each(|open| tracing::info!("listening on {}", ListenerStatus::of(open)));
        service_manager::notify(NotifyState::Ready);
        Ok(Self { control, is_ready, stopping, ended, hand_over, handed_over, tasks })
    }
}

/// `F` gives the admin socket.
enum Origin<F> {
    Fresh(F),
    TakeOver(Predecessor),
}

fn is_in_use(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::AddrInUse)
}

fn listener_of(page: Option<&HeldPage>) -> io::Result<Option<TcpListener>> {
    page.map(|(_, listener)| TcpListener::from_std(listener.try_clone()?)).transpose()
}

fn fleet_sync(Control { node, rules, fleet, .. }: &Control) -> Option<FleetSync> {
    let (node, store) = (node.clone(), node.ledgers.store.clone());
    Some(FleetSync { node, store, rules: rules.clone(), fleet: fleet.clone()? })
}

async fn recover_fleet(control: &Control, config: &Config) {
    if let Some(fleet) = control.fleet.clone() {
        FleetRecovery::start(control.node.clone(), fleet, config.workers).await;
    }
}

/// Gives where each worker's result comes.
fn start_workers(
    Control { node, process, .. }: &Control,
    assignments: Vec<mpsc::UnboundedReceiver<Assignment>>,
    notifier: &Notifier,
    stopping: &watch::Sender<Shutdown>,
) -> io::Result<mpsc::UnboundedReceiver<io::Result<()>>> {
    let (report_end, ended) = mpsc::unbounded_channel();
    for (index, assignments) in assignments.into_iter().enumerate() {
        let setup = WorkerSetup {
            index,
            node: node.clone(),
            assignments,
            error_log: process.error_log.clone(),
            answers: process.auth_cache.clone(),
            connections: process.connections.clone(),
            inbox: notifier.subscribe(),
            stopping: stopping.subscribe(),
        };
        let report_end = report_end.clone();
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || report_end.send(setup.run()))?;
    }
    Ok(ended)
}

/// Those that only the daemon which keeps the state has.
fn start_tasks(
    Control { node, process, rules, reloader, fleet }: &Control,
    notifier: Notifier,
    tasks: &mut JoinSet<()>,
) {
    for (registry, _) in node.verification.registries.all().iter().filter(|(registry, _)| registry.follows) {
        let follower = FeedFollower {
            config: registry.clone(),
            node: node.clone(),
            store: node.ledgers.store.clone(),
            rules: rules.clone(),
            fleet: fleet.clone(),
        };
        tasks.spawn_local(follower.run());
    }
    tasks.spawn_local(periodic::sweep(node.clone(), rules.clone(), process.error_log.clone()));
    tasks.spawn_local(periodic::relay_drops(node.clone(), notifier));
    let (reloader, renewer) = (reloader.clone(), process.renewer.clone());
    tasks.spawn_local(async move { reloader.watch_files().await });
    tasks.spawn_local(async move { renewer.run().await });
}
