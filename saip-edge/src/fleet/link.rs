//! One thread's connection to the store. While there is none, commands fail at once.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use anyhow::{Context, Result};
use redis::{Cmd, FromRedisValue, RedisError, ToRedisArgs};
use saip_limits::LogLimiter;
use saip_verify::Failure;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::connect::Connection;
use super::{FleetConfig, Topology, WhenDown};

const RETRY: Duration = Duration::from_millis(200);
/// How often the Sentinels are asked whether there is a new master.
const RECHECK: Duration = Duration::from_millis(500);

/// What the threads' links have in common.
#[derive(Default)]
pub struct Health {
    /// How many have no connection.
    broken: AtomicUsize,
    pub outages: AtomicU64,
    causes: LogLimiter,
    /// The store has lost the nonces up to this time.
    pub lost_up_to: AtomicU64,
}

pub struct Link {
    pub(super) config: Arc<FleetConfig>,
    pub health: Arc<Health>,
    connection: RefCell<Option<Connection>>,
    /// How many connections it has made.
    generation: Cell<u64>,
    fault: Cell<Option<String>>,
    has_failed: Notify,
    has_tried: Notify,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the fleet's store cannot be reached")]
pub struct Down;

pub(super) struct Script {
    text: &'static str,
    hash: String,
}

impl Health {
    pub fn is_up(&self) -> bool {
        self.broken.load(Relaxed) == 0
    }
}

impl Script {
    pub fn new(text: &'static str) -> Self {
        Self { text, hash: redis::Script::new(text).get_hash().into() }
    }
}

impl Link {
    /// Starts the task that keeps it connected, on this thread.
    pub fn start(config: Arc<FleetConfig>, health: Arc<Health>) -> Rc<Self> {
        let (connection, generation, fault, has_failed, has_tried) = Default::default();
        let link = Rc::new(Self { config, health, connection, generation, fault, has_failed, has_tried });
        tokio::task::spawn_local(link.clone().keep_connected());
        link
    }

    /// Waits for its first try at connecting. It may be called once.
    pub async fn first_attempt(&self) {
        self.has_tried.notified().await;
    }

    pub fn generation(&self) -> u64 {
        self.generation.get()
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.config.topology, Topology::Cluster)
    }

    /// What the store has said, or `None` if it is down and this node is to go by its own state.
    pub fn or_local<T>(&self, answer: Result<T, Down>) -> Result<Option<T>, Failure> {
        match answer {
            Err(down) if self.refuses_when_down() => Err(Failure::temporary(down.to_string())),
            answer => Ok(answer.ok()),
        }
    }

    fn refuses_when_down(&self) -> bool {
        self.config.when_down == WhenDown::Refuse
    }

    /// Looks at each server that it connects to, since that may come up late or be another than the last.
    pub async fn warn_of_eviction(self: Rc<Self>) {
        let mut looked_at = 0;
        loop {
            if std::mem::replace(&mut looked_at, self.generation()) != looked_at
                && let Some(policy) = self.eviction_policy().await
            {
                tracing::warn!(
                    "the fleet's store has maxmemory-policy {policy}, and would forget live nonces when it is full; set noeviction"
                );
            }
            sleep(RECHECK).await;
        }
    }

    /// The policy by which a full store would forget nonces, if it has one. A user without `INFO` is not told.
    async fn eviction_policy(&self) -> Option<String> {
        let info = format!("{:?}", self.try_ask::<redis::Value>(redis::cmd("INFO").arg("memory")).await.ok()?.ok()?);
        let policies = info.split("maxmemory_policy:").skip(1).filter_map(|rest| rest.split('\\').next());
        policies.map(String::from).find(|policy| policy != "noeviction")
    }

    pub(super) fn key(&self, kind: &str, name: u128) -> Vec<u8> {
        [self.config.prefix.as_bytes(), b":", kind.as_bytes(), b":", &name.to_le_bytes()].concat()
    }

    pub(super) async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Down> {
        let generation = self.generation();
        self.try_ask(command).await?.map_err(|error| self.fail(generation, error.to_string()))
    }

    pub(super) async fn run<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[Vec<u8>],
        arguments: impl ToRedisArgs,
    ) -> Result<T, Down> {
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            command.arg(script).arg(keys.len()).arg(keys).arg(&arguments);
            command
        };
        let generation = self.generation();
        match self.try_ask(&command("EVALSHA", &script.hash)).await? {
            Err(error) if error.code() == Some("NOSCRIPT") => Box::pin(self.ask(&command("EVAL", script.text))).await,
            answer => answer.map_err(|error| self.fail(generation, error.to_string())),
        }
    }

    async fn try_ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<Result<T, RedisError>, Down> {
        let (mut connection, generation) = (self.connection.borrow().clone().ok_or(Down)?, self.generation());
        let answer = timeout(self.config.timeout, connection.send(command)).await;
        let answer = answer.map_err(|_| self.fail(generation, "it has not answered within fleet.timeout".into()))?;
        Ok(answer.and_then(|value| Ok(T::from_redis_value(value)?)))
    }

    fn fail(&self, generation: u64, cause: String) -> Down {
        if generation == self.generation() && self.connection.take().is_some() {
            self.fault.set(Some(cause));
            self.has_failed.notify_one();
        }
        Down
    }

    async fn keep_connected(self: Rc<Self>) {
        let (mut is_broken, mut logged) = (false, String::new());
        loop {
            let Err(cause) = self.connect_and_watch(&mut is_broken).await;
            let cause = format!("{cause:#}");
            self.connection.take();
            self.has_tried.notify_one();
            if !std::mem::replace(&mut is_broken, true) && self.health.broken.fetch_add(1, Relaxed) == 0 {
                self.health.outages.fetch_add(1, Relaxed);
                let effect = if self.refuses_when_down() {
                    "signed requests get 503"
                } else {
                    "this node goes by its own state"
                };
                tracing::error!(cause, "the fleet's store is down, so {effect}, and the last known rules hold");
            } else if cause != logged && self.health.causes.admits() {
                tracing::warn!(cause, "the fleet's store is still down");
            }
            logged = cause;
            sleep(RETRY).await;
        }
    }

    async fn connect_and_watch(&self, is_broken: &mut bool) -> Result<std::convert::Infallible> {
        let server = self.config.locate().await?;
        let address = server.addr().to_string();
        let connect = async {
            let mut connection = self.config.connect(server).await?;
            // This also finds a store that is full, or that wants a password.
            connection
                .send(redis::cmd("SET").arg(format!("{}:ping", self.config.prefix)).arg(1).arg("EX").arg(60))
                .await?;
            Ok(connection)
        };
        let connection = timeout(2 * self.config.timeout, connect)
            .await
            .context("it is silent")
            .flatten()
            .context(address.clone())?;
        self.generation.update(|count| count + 1);
        self.connection.replace(Some(connection));
        self.has_tried.notify_one();
        if std::mem::take(is_broken) && self.health.broken.fetch_sub(1, Relaxed) == 1 {
            tracing::info!("the fleet's store is back, at {address}");
        }
        loop {
            if let Some(cause) = self.fault.take() {
                anyhow::bail!("{address}: {cause}");
            }
            if timeout(RECHECK, self.has_failed.notified()).await.is_ok() {
                continue;
            }
            // So that no request is the one to find a connection dead.
            let _ = self.ask::<()>(redis::cmd("EXISTS").arg(format!("{}:ping", self.config.prefix))).await;
            if matches!(self.config.topology, Topology::Sentinel(_)) {
                let has_moved = self.config.locate().await.is_ok_and(|master| master.addr().to_string() != address);
                anyhow::ensure!(!has_moved, "the Sentinels have named a new master");
            }
        }
    }
}
