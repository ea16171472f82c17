//! Follows the other members: their revocations, their logs and their votes.
//!
//! Each registry asks every other from where it left off, and passes on what it has learned. So a revocation
//! arrives over any path that is left, and after any restart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::Full;
use rusqlite::params;
use saip_net::registry::{Registry as Peer, Rewritten};
use saip_net::web;
use saip_proto::registry::{Change, Checkpoint, Entry, Envelope, Feed, Member, RosterError, Vote};
use tokio::time::{sleep, timeout};

use crate::database::{DAY, Queries, now};
use crate::directory::PLACES_IN_A_SECOND;
use crate::membership;
use crate::problem::Answer;
use crate::registry::Registry;
use crate::relayed::{Relayed, settle_promptly};

const PERIOD: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(3);
/// How much of a peer's availability may wait to be written.
const TALLY: Duration = Duration::from_secs(60);

/// Keeps one task for each other member, and clears away what has lapsed.
pub async fn follow_all(registry: Arc<Registry>, http: web::Client<Full<Bytes>>) {
    for Member { key, url } in registry.settings.peer.clone() {
        tokio::spawn(learn_from(registry.clone(), Peer { url, key, http: http.clone() }));
    }
    let mut tasks = BTreeMap::<_, tokio::task::JoinHandle<()>>::new();
    for round in 0_u64.. {
        if let Ok(roster) = registry.database.read(membership::roster) {
            tasks
                .extract_if(.., |(key, url), _| roster.members.get(key) != Some(url))
                .for_each(|(_, task)| task.abort());
            for (key, url) in roster.members.into_iter().filter(|(key, _)| *key != registry.key.public_key()) {
                tasks
                    .entry((key, url.clone()))
                    .or_insert_with(|| tokio::spawn(follow(registry.clone(), Peer { url, key, http: http.clone() })));
            }
        }
        // A failure of the database has been logged.
        if round.is_multiple_of(1200) {
            let _ = sweep(&registry);
        }
        sleep(PERIOD).await;
    }
}

fn sweep(registry: &Registry) -> Answer<()> {
    let lapsed = [
        ("nonces WHERE lapses", 3600),
        ("reports WHERE ts", 30 * DAY),
        ("votes WHERE ts", Vote::LIFETIME.cast_signed()),
        ("availability WHERE hour * 3600", 31 * DAY),
    ];
    registry.database.write(|database| {
        lapsed.iter().try_for_each(|(rows, age)| {
            Ok(database.execute(&format!("DELETE FROM {rows} < ?"), [now() - age]).map(drop)?)
        })
    })
}

/// Reads a registry's log until that shows it to be a member. Entries hold by their votes, so this takes no trust.
async fn learn_from(registry: Arc<Registry>, guide: Peer) {
    while !is_member(&registry, &guide).unwrap_or(false) {
        let taken = timeout(10 * PATIENCE, take_decisions(&registry, &guide, &mut Vec::new())).await;
        if let Err(error) = taken.context("it is slow").flatten() {
            tracing::warn!(peer = guide.url, cause = format!("{error:#}"), "cannot read a peer's log");
        }
        sleep(PATIENCE).await;
    }
}

fn is_member(registry: &Registry, peer: &Peer) -> Answer<bool> {
    Ok(registry.database.read(membership::roster)?.members.contains_key(&peer.key))
}

async fn follow(registry: Arc<Registry>, peer: Peer) {
    let (mut since, mut was_up, mut fault, mut counted) = (Instant::now(), None, String::new(), Vec::new());
    loop {
        let revocations = take_revocations(&registry, &peer).await;
        let (is_up, has_more) = (revocations.is_ok(), revocations.as_ref().is_ok_and(|page| !page.events.is_empty()));
        if (was_up != Some(is_up) || since.elapsed() > TALLY)
            && tally(&registry, &peer, was_up.unwrap_or(is_up), since.elapsed(), is_up).is_ok()
        {
            (since, was_up) = (Instant::now(), Some(is_up));
        }
        let result = match revocations {
            Ok(_) => timeout(10 * PATIENCE, take_decisions(&registry, &peer, &mut counted))
                .await
                .context("it is slow")
                .flatten(),
            Err(error) => Err(error),
        };
        let cause = result.err().map(|error| format!("{error:#}")).unwrap_or_default();
        if std::mem::replace(&mut fault, cause) != fault {
            if fault.is_empty() {
                tracing::info!(peer = peer.url, "a peer is back")
            } else {
                tracing::warn!(peer = peer.url, cause = fault, "cannot follow a peer")
            }
        }
        if !has_more {
            sleep(PERIOD).await;
        }
    }
}

/// Writes down how the peer has been for a span, and how it is now.
fn tally(registry: &Registry, peer: &Peer, was_up: bool, span: Duration, is_up: bool) -> Answer<()> {
    let (key, seconds) = (peer.key.as_bytes(), span.as_secs().max(1).cast_signed());
    registry.database.write(|database| {
        let add = "INSERT INTO availability VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET seconds = seconds + ?3, seconds_up = seconds_up + ?4";
        database.change(add, params![key, now() / 3600, seconds, seconds * i64::from(was_up)])?;
        let mark = "INSERT INTO peers (key, down_since) VALUES (?, ?) ON CONFLICT DO UPDATE SET down_since = min(?2, coalesce(down_since, ?2)) RETURNING down_since";
        if database.value(mark, params![key, (!is_up).then(now)])?.is_some_and(|since: i64| now() - since > 3 * DAY) { tracing::warn!(peer = peer.url, "a peer has been down for 72 hours; SAIP 11.2 says to vote it out"); }
        Ok(())
    })
}

/// Takes the next page of the peer's feed.
async fn take_revocations(registry: &Registry, peer: &Peer) -> Result<Feed> {
    let key = peer.key.as_bytes();
    let after: Option<i64> =
        registry.database.read(|database| Ok(database.value("SELECT place FROM peers WHERE key = ?", [key])?))?;
    let feed = timeout(PATIENCE, peer.feed_with_requests(after.unwrap_or_default().cast_unsigned()))
        .await
        .context("it is silent")??;
    let Some((last, _)) = feed.events.last() else { return Ok(feed) };
    let relayed = Relayed::read(&peer.url, &feed);
    let prompt = registry.database.write(|database| {
        database.change(
            "INSERT INTO peers (key, place) VALUES (?, ?) ON CONFLICT DO UPDATE SET place = ?2",
            params![key, last.cast_signed()],
        )?;
        relayed.store(database)
    })?;
    settle_promptly(registry, prompt).await;
    Ok(feed)
}

/// Takes all that is in the peer's feed now, and does not chase what it adds meanwhile.
async fn catch_up(registry: &Registry, peer: &Peer) -> Result<()> {
    let mut page = take_revocations(registry, peer).await?;
    let end = (page.issued + 1) * PLACES_IN_A_SECOND.cast_unsigned();
    while page.events.last().is_some_and(|(place, _)| *place < end) {
        page = take_revocations(registry, peer).await?;
    }
    Ok(())
}

/// Whether an entry of the log is a member's own notice.
fn is_notice(entry: &str) -> bool {
    let is_own = |vote: &Envelope| vote.open::<Vote>().is_ok_and(|it| it.change == Change::Remove(vote.key));
    matches!(serde_json::from_str(entry), Ok(Entry::Votes(votes)) if votes.iter().any(is_own))
}

/// Takes the new entries of the peer's log in their order, and then its open votes unless those have been `counted`.
async fn take_decisions(registry: &Registry, peer: &Peer, counted: &mut Vec<Envelope>) -> Result<()> {
    let (database, key) = (&registry.database, peer.key.as_bytes());
    let known: Option<String> =
        database.read(|database| Ok(database.value("SELECT checkpoint FROM peers WHERE key = ?", [key])?))?;
    let known: Option<Envelope> = known.map(|text| serde_json::from_str(&text)).transpose()?;
    let (signed, latest) = peer.checkpoint(known.as_ref()).await.inspect_err(|error| {
        if error.is::<Rewritten>() {
            let _ = database.write(|database| {
                Ok(database.change(
                    "UPDATE peers SET fault = ?1 WHERE key = ?2 AND fault IS NOT ?1",
                    params![error.to_string(), key],
                )?)
            });
        }
    })?;
    // As when it was restored from a backup, and has caught up.
    if database.read(|database| Ok(database.has("SELECT 1 FROM peers WHERE key = ? AND fault IS NOT NULL", [key])?))? {
        database.write(|database| Ok(database.change("UPDATE peers SET fault = NULL WHERE key = ?", [key])?))?;
    }
    if known.as_ref() != Some(&signed) {
        for index in known.map_or(Ok(1), |known| known.open::<Checkpoint>().map(|known| known.size))?..latest.size {
            let entry = peer.entry(&latest, index).await?;
            // Nobody follows a member that has left. Whoever tells of its notice has all its revocations.
            if is_notice(&entry) && is_member(registry, peer)? {
                catch_up(registry, peer).await?;
            }
            match database.write(|database| membership::append(database, &entry))? {
                Ok(()) | Err(RosterError::Moot) => {}
                Err(error) => {
                    tracing::warn!(peer = peer.url, index, "an entry of a peer's log does not hold here: {error}")
                }
            }
        }
        database.write(|database| {
            Ok(database.change(
                "INSERT INTO peers (checkpoint, key) VALUES (?, ?) ON CONFLICT DO UPDATE SET checkpoint = ?1",
                params![serde_json::to_string(&signed)?, key],
            )?)
        })?;
        counted.clear();
    }
    let votes: Vec<Envelope> = peer.get("votes").await?;
    for vote in votes.iter().filter(|vote| !counted.contains(vote)) {
        if let Err(problem) = database.write(|database| membership::count(database, vote))
            && problem.status >= 500
        {
            return Err(problem.into());
        }
    }
    *counted = votes;
    Ok(())
}
