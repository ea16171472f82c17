//! Asks the Sentinels which server is the master.
//!
//! A master that has been replaced goes on taking writes until it hears of that. So a node goes by most of the
//! Sentinels, of which no two groups can name different masters at once.

use anyhow::{Context, Result, anyhow};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{ConnectionAddr, ConnectionInfo, RedisError};

use super::connect::FleetConfig;

#[derive(Debug, thiserror::Error)]
#[error("no Sentinel is running")]
pub struct NoneRunning;

/// A Sentinel that refuses connections is not running, tells no other node anything either, and has no vote.
pub(super) async fn master(config: &FleetConfig, name: &str) -> Result<ConnectionInfo> {
    let ask = async |sentinel: &ConnectionInfo| {
        let answer = tokio::time::timeout(config.timeout, ask(config, sentinel, name)).await;
        answer.context("it is silent").flatten().with_context(|| format!("the Sentinel {}", sentinel.addr()))
    };
    let mut answers = FuturesUnordered::from_iter(config.servers.iter().map(ask));
    let (mut voters, mut named, mut failure) = (config.servers.len(), Vec::<ConnectionInfo>::new(), None);
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(master) => named.push(master),
            Err(error) => {
                voters -= usize::from(error.downcast_ref().is_some_and(RedisError::is_connection_refusal));
                failure = Some(error);
            }
        }
        let votes = |master: &ConnectionInfo| named.iter().filter(|other| other.addr() == master.addr()).count();
        // Half are enough if nobody says otherwise, or two Sentinels could not lose one.
        let is_final =
            |votes| 2 * votes > voters || (2 * votes == voters && votes == named.len() && answers.is_empty());
        if let Some(master) = named.iter().find(|master| is_final(votes(master))) {
            return Ok(master.clone());
        }
    }
    Err(match failure {
        Some(failure) if voters == 0 => failure.context(NoneRunning),
        Some(failure) if named.is_empty() => failure,
        Some(failure) => failure.context("too few Sentinels name the same master"),
        None => anyhow!("the Sentinels name different masters"),
    })
}

async fn ask(config: &FleetConfig, sentinel: &ConnectionInfo, name: &str) -> Result<ConnectionInfo> {
    let named_by = async |sentinel| {
        let mut question = redis::cmd("SENTINEL");
        question.arg("get-master-addr-by-name").arg(name);
        let named: Option<(String, u16)> = question.query_async(&mut config.open(sentinel).await?).await?;
        named.with_context(|| format!("it knows no master `{name}`"))
    };
    let own = sentinel.clone().set_redis_settings(sentinel.redis_settings().clone().set_db(0));
    let (host, port) = match named_by(own.clone()).await {
        Err(_) if config.password.is_some() => named_by(config.with_password(&own)).await,
        answer => answer,
    }?;
    let address = match sentinel.addr() {
        ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
        _ => ConnectionAddr::Tcp(host, port),
    };
    Ok(config.with_password(sentinel).set_addr(address))
}
