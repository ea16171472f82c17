//! The running daemon, and how it stops.
//!
//! The thread that calls [`Daemon::start`] runs the admin socket and the periodic tasks. DNS has a thread of
//! its own, and each worker has one.

mod host;
mod periodic;
mod privileges;
mod runtime;
mod start;
mod worker;

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
pub use runtime::local_runtime;
use saip_limits::clock::monotonic;
use saip_proxy::Shutdown;
use sd_notify::NotifyState;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};

use crate::admin::Control;
use crate::report::LineLog;
use crate::service_manager;

/// For the commands and probes that were accepted before a hand-over.
const LAST_ANSWERS: Duration = Duration::from_secs(5);

pub struct Daemon {
    pub control: Rc<Control>,
    is_ready: Rc<Cell<bool>>,
    stopping: watch::Sender<Shutdown>,
    /// Each worker's result. It is closed once all have ended.
    ended: mpsc::UnboundedReceiver<io::Result<()>>,
    /// It ends once another daemon has taken over.
    hand_over: JoinHandle<()>,
    handed_over: watch::Sender<bool>,
    /// They end with a hand-over.
    tasks: JoinSet<()>,
}

impl Daemon {
    /// Waits until another daemon has taken over. It fails if a worker ends before it was told to.
    pub async fn replaced(&mut self) -> Result<()> {
        tokio::select! {
            ended = &mut self.hand_over => Ok(ended?),
            ended = self.ended.recv() => Err(match ended {
                Some(Err(error)) => anyhow!(error).context("a worker has failed"),
                _ => anyhow!("a worker has stopped"),
            }),
        }
    }

    /// Serves on for `timeouts.unready`, so that a balancer has time to see `/readyz` fail.
    pub async fn withdraw(&self) {
        self.hand_over.abort();
        if *self.handed_over.borrow() {
            return;
        }
        let time = self.control.process.listeners.timeouts().unready;
        self.is_ready.set(false);
        if !time.is_zero() {
            tracing::info!("not ready, and serving for {} more", humantime::format_duration(time));
            tokio::time::sleep(time).await;
        }
    }

    /// Accepts no more connections, and lets those that are open finish.
    pub async fn stop(mut self) -> Result<()> {
        self.hand_over.abort();
        let (node, is_replaced, since) = (&self.control.node, *self.handed_over.borrow(), monotonic());
        self.control.process.listeners.close();
        if is_replaced {
            self.tasks.abort_all();
            self.stopping.send_replace(Shutdown::AfterNext { since });
            let _ = tokio::time::timeout(LAST_ANSWERS, self.handed_over.closed()).await;
        } else {
            service_manager::notify(NotifyState::Stopping);
            self.is_ready.set(false);
            self.stopping.send_replace(Shutdown::Graceful { since });
            // An inherited socket keeps its filter, which must not go on dropping by these rules.
            node.kernel.iter().for_each(|kernel| kernel.set_enforcing(false));
        }
        while self.ended.recv().await.is_some() {}
        node.report.logs.load().all().for_each(LineLog::flush);
        node.verification.nonces.close().context("cannot close the nonce journal")
    }
}
