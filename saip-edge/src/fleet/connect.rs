//! Connects to a single server, to the master that Sentinels name, or to a cluster.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, ensure};
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo, RedisResult, TlsCertificates,
    Value,
};
use serde::Deserialize;

pub struct FleetConfig {
    /// There is at least one.
    pub servers: Vec<ConnectionInfo>,
    pub topology: Topology,
    /// For the servers that hold the data, in place of the one in their URL.
    pub password: Option<String>,
    /// In PEM, in place of the system's.
    pub roots: Option<Vec<u8>>,
    /// For a store that asks its clients for a certificate.
    pub identity: Option<ClientTlsConfig>,
    pub prefix: String,
    pub nonces: NonceLayout,
    pub when_down: WhenDown,
    pub timeout: Duration,
}

#[derive(Debug)]
pub enum Topology {
    Single,
    /// With the master's name.
    Sentinel(String),
    Cluster,
}

/// How the store holds nonces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NonceLayout {
    #[default]
    Keys,
    Sets,
}

/// What a request that needs the store gets while that is down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WhenDown {
    #[default]
    Refuse,
    Local,
}

#[derive(Clone)]
pub enum Connection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl FleetConfig {
    /// What its `Debug` leaves out, for telling whether that has changed.
    pub fn credentials(&self) -> impl fmt::Debug {
        let logins =
            self.servers.iter().map(ConnectionInfo::redis_settings).map(|it| (it.db(), it.username(), it.password()));
        let identity = self.identity.as_ref().map(|identity| (&identity.client_cert, &identity.client_key));
        (Vec::from_iter(logins), &self.password, &self.roots, identity)
    }

    /// Why a connection has failed, and the setting that may be to blame.
    pub(super) fn describe_failure(&self, error: &anyhow::Error) -> String {
        let (cause, is_tls) =
            (crate::output::causes(error), matches!(self.servers[0].addr(), ConnectionAddr::TcpTls { .. }));
        let advice = match &self.topology {
            Topology::Single if cause.contains("unknown command") => "; for a Sentinel, set fleet.sentinel_master",
            Topology::Single if cause.to_lowercase().contains("moved") => "; for a cluster, set fleet.cluster",
            _ if is_tls && cause.contains("timed out") => "; if that port has no TLS, write redis://",
            _ => "",
        };
        cause + advice
    }

    pub(super) async fn connect(&self, server: ConnectionInfo) -> Result<Connection> {
        if matches!(self.topology, Topology::Cluster) {
            let builder = ClusterClient::builder(self.servers.iter().map(|server| self.with_password(server)));
            let builder = builder
                .connection_timeout(self.timeout)
                .tcp_settings(TcpSettings::default().set_nodelay(true))
                .retries(3)
                .min_retry_wait(20);
            let builder = self
                .certificates(&server)
                .into_iter()
                .fold(builder, |builder, certificates| builder.certs(certificates));
            return Ok(Connection::Cluster(builder.build()?.get_async_connection().await?));
        }
        let mut connection = self.open(server).await?;
        let role: Vec<Value> = redis::cmd("ROLE").query_async(&mut connection).await.unwrap_or_default();
        ensure!(role.first() != Some(&Value::BulkString("slave".into())), "it is a replica");
        Ok(Connection::Server(connection))
    }

    pub(super) async fn open(&self, server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let server = server.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = match self.certificates(&server) {
            Some(certificates) => Client::build_with_tls(server, certificates),
            None => Client::open(server),
        };
        let settings = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.timeout))
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024);
        client?.get_multiplexed_async_connection_with_config(&settings).await
    }

    fn certificates(&self, server: &ConnectionInfo) -> Option<TlsCertificates> {
        let is_tls = matches!(server.addr(), ConnectionAddr::TcpTls { .. });
        (is_tls && (self.roots.is_some() || self.identity.is_some()))
            .then(|| TlsCertificates { client_tls: self.identity.clone(), root_cert: self.roots.clone() })
    }

    pub(super) fn with_password(&self, server: &ConnectionInfo) -> ConnectionInfo {
        let settings = self
            .password
            .iter()
            .fold(server.redis_settings().clone(), |settings, password| settings.set_password(password));
        server.clone().set_redis_settings(settings)
    }
}

/// Without any password.
impl fmt::Debug for FleetConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<_> = self.servers.iter().map(|server| server.addr().to_string()).collect();
        (servers, &self.topology, &self.prefix, self.nonces, self.when_down, self.timeout).fmt(f)
    }
}

impl Connection {
    pub async fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::Server(connection) => connection.req_packed_command(command).await,
            Self::Cluster(connection) => connection.req_packed_command(command).await,
        }?
        .extract_error()
    }
}
