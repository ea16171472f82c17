//! One thread's connection to the store. While there is none, commands fail at once.
//!
//! Where a master can be replaced, a link also holds a lease: it has lately made sure that its servers are the masters.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use redis::{Cmd, ConnectionInfo, FromRedisValue, RedisError, ToRedisArgs};
use saip_limits::clock::{SECOND, monotonic};
use saip_verify::Failure;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::connect::Connection;
use super::health::Health;
use super::sentinels::{self, NoneRunning};
use super::{FleetConfig, Topology, WhenDown};

const RETRY: Duration = Duration::from_millis(200);
/// How often the lease is renewed, and for how many seconds it lasts.
const RECHECK: Duration = Duration::from_millis(400);
const LEASE: u64 = 2;

pub struct Link {
    pub config: Arc<FleetConfig>,
    pub health: Arc<Health>,
    connection: RefCell<Option<Connection>>,
    /// How many connections it has made.
    generation: Cell<u64>,
    fault: Cell<Option<String>>,
    has_failed: Notify,
    has_tried: Notify,
    /// The monotonic time as of which the connection's servers are known to have been the masters.
    leased_at: Cell<Option<u64>>,
    /// The lease has been renewed, or the connection has failed.
    has_news: Notify,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the fleet's store cannot be reached, or takes no writes")]
pub struct Down;

pub(super) struct Script {
    text: String,
    hash: String,
}

impl Script {
    pub fn new(text: impl Into<String>) -> Self {
        let text = text.into();
        Self { hash: redis::Script::new(&text).get_hash().into(), text }
    }
}

impl Link {
    /// Starts the task that keeps it connected, on this thread.
    pub fn start(config: Arc<FleetConfig>, health: Arc<Health>) -> Rc<Self> {
        let (connection, generation, fault, has_failed, has_tried, leased_at, has_news) = Default::default();
        let link =
            Rc::new(Self { config, health, connection, generation, fault, has_failed, has_tried, leased_at, has_news });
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

    /// What the store has said, or `None` if it cannot be used and this node is to go by its own state.
    pub fn or_local<T>(&self, answer: Result<T, impl ToString>) -> Result<Option<T>, Failure> {
        match answer {
            Err(down) if self.refuses_when_down() => Err(Failure::temporary(down.to_string())),
            answer => Ok(answer.ok()),
        }
    }

    fn refuses_when_down(&self) -> bool {
        self.config.when_down == WhenDown::Refuse
    }

    /// For how many seconds after one node has begun to use a new master another may still be using the old one.
    pub fn overlap(&self) -> u64 {
        if matches!(self.config.topology, Topology::Single) { 0 } else { LEASE }
    }

    /// Whether an answer that has just come over this connection is from a master.
    pub(super) fn has_lease(&self, connection: u64) -> bool {
        let is_live = |leased_at| monotonic() < leased_at + LEASE * SECOND;
        self.overlap() == 0 || (connection == self.generation() && self.leased_at.get().is_some_and(is_live))
    }

    pub(super) async fn renewed_lease(&self, connection: u64) -> Result<(), Down> {
        while !self.has_lease(connection) {
            if connection != self.generation() || self.connection.borrow().is_none() {
                return Err(Down);
            }
            timeout(self.config.timeout + 2 * RECHECK, self.has_news.notified()).await.map_err(|_| Down)?;
        }
        Ok(())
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
            Err(error) if error.code() == Some("NOSCRIPT") => Box::pin(self.ask(&command("EVAL", &script.text))).await,
            answer => answer.map_err(|error| self.fail(generation, error.to_string())),
        }
    }

    pub(super) async fn try_ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<Result<T, RedisError>, Down> {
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
            let cause = self.config.describe_failure(&cause);
            self.connection.take();
            self.has_news.notify_waiters();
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
        let mut asked_at = monotonic();
        let server = self.locate().await?;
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
        self.leased_at.set((!self.is_cluster()).then_some(asked_at));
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
            let before = std::mem::replace(&mut asked_at, monotonic());
            // So that no request is the one to find a connection dead. In a cluster it goes to every master.
            if self.ask::<()>(&redis::cmd("PING")).await.is_ok() {
                self.renew_lease(&address, before).await?;
            }
        }
    }

    async fn locate(&self) -> Result<ConnectionInfo> {
        match &self.config.topology {
            Topology::Sentinel(name) => sentinels::master(&self.config, name).await,
            Topology::Single | Topology::Cluster => Ok(self.config.with_password(&self.config.servers[0])),
        }
    }

    /// The servers have just answered, and also when they were asked at the time `before`.
    async fn renew_lease(&self, address: &str, before: u64) -> Result<()> {
        let leased_at = match &self.config.topology {
            Topology::Single => return Ok(()),
            // A master that has been stopped takes writes when it wakes, until the others have told it of its successor.
            Topology::Cluster => before,
            Topology::Sentinel(_) => {
                let asked_at = monotonic();
                match self.locate().await {
                    Ok(master) if master.addr().to_string() == address => asked_at,
                    Ok(_) => anyhow::bail!("the Sentinels have named a new master"),
                    Err(error) if error.is::<NoneRunning>() => asked_at,
                    Err(_) if self.has_lease(self.generation()) => return Ok(()),
                    Err(error) => return Err(error),
                }
            }
        };
        self.leased_at.set(Some(leased_at));
        self.has_news.notify_waiters();
        Ok(())
    }
}
