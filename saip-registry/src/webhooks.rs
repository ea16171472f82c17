//! Notices to vendors. Each is stored with the change that it tells of, and is sent until it is taken.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Request, Uri, header};
use rusqlite::params;
use saip_limits::registered_domain;
use saip_net::fetch;
use saip_proto::registry::Blob;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::call::Call;
use crate::database::{Queries, now};
use crate::directory::Instance;
use crate::problem::{Answer, refuse};
use crate::registry::Registry;

const PATIENCE: Duration = Duration::from_secs(5);
/// The wait doubles from a second to an hour, so these take a week.
const MAX_TRIES: u32 = 180;
const MOST_AT_ONCE: usize = 32;
/// Of those, for the vendors of one registered domain.
const MOST_OF_OWNER_AT_ONCE: usize = 4;
/// Past this many, the vendors of one registered domain lose their oldest notice.
const MAX_OF_OWNER: usize = 20_000;
const PERIOD: Duration = Duration::from_millis(500);

struct Due {
    row: i64,
    tries: u32,
    domain: String,
    /// `None` if the vendor has removed its webhook since.
    url: Option<String>,
    body: String,
}

impl Call<'_> {
    pub fn notify(&self, instance: &Instance, mut notice: Value) -> Answer<()> {
        let name = Blob(saip_net::random::<16>().map_err(|error| refuse(503, error))?.to_vec());
        (notice["id"], notice["ts"], notice["notice"]) = (json!(instance.id), json!(now()), json!(name));
        tracing::info!(%notice, "for the vendor");
        let (owner, body) = (registered_domain(&instance.vendor), json!(self.registry.signed(&notice)).to_string());
        let queue =
            "INSERT INTO outbox SELECT NULL, domain, ?, 0, ?, ? FROM vendors WHERE domain = ? AND webhook IS NOT NULL";
        if self.database.change(queue, params![body, now(), owner, instance.vendor])? > 0
            && self.database.count("SELECT count(*) FROM outbox WHERE owner = ?", [owner])? > MAX_OF_OWNER
        {
            self.database
                .change("DELETE FROM outbox WHERE row = (SELECT min(row) FROM outbox WHERE owner = ?)", [owner])?;
        }
        Ok(())
    }
}

impl Registry {
    pub async fn check_webhook(&self, text: &str) -> Answer<()> {
        let url = text
            .parse::<Uri>()
            .ok()
            .filter(|url| url.scheme_str() == Some("https") && text.len() <= 1024 && !text.contains('@'));
        let url = url.ok_or_else(|| refuse(400, "write the webhook like https://acme.example/saip"))?;
        let allowed = timeout(PATIENCE, self.fetcher.allowed(&url, self.dns.addresses(fetch::host(&url)))).await;
        allowed
            .unwrap_or_else(|_| Err(fetch::temporary("its host cannot be looked up")))
            .map(drop)
            .map_err(|(_, cause)| refuse(400, format!("the webhook cannot be used: {cause}")))
    }

    async fn call(&self, url: &str, body: String) -> Result<(), String> {
        let request = Request::post(url)
            .header(header::CONTENT_TYPE, "application/json")
            .body(body.into())
            .map_err(|error| error.to_string())?;
        let host = fetch::host(request.uri()).to_owned();
        timeout(PATIENCE, self.fetcher.send(request, self.dns.addresses(&host)))
            .await
            .map_err(|_| "it is silent")?
            .map(drop)
            .map_err(|(_, cause)| cause)
    }

    /// The notice that has been due the longest of each vendor. Registered domains take turns, and those with the
    /// fewest notices come first.
    fn due(&self) -> Answer<Vec<Due>> {
        let query = "SELECT row, tries, domain, webhook, body FROM vendors JOIN (
                SELECT *, row_number() OVER (PARTITION BY owner ORDER BY waiting, first) AS turn FROM (
                    SELECT *, min(due) AS first, count(*) AS waiting FROM outbox WHERE due <= ? GROUP BY domain))
            USING (domain) ORDER BY turn, waiting, first LIMIT ?";
        self.database.read(|database| {
            let mut query = database.prepare_cached(query)?;
            let rows = query.query_map([now(), MOST_AT_ONCE as i64], |row| {
                let (row, tries, domain, url, body) = row.try_into()?;
                Ok(Due { row, tries, domain, url, body })
            });
            Ok(rows?.collect::<Result<_, _>>()?)
        })
    }

    /// Gives its vendor, whose next may then be sent.
    async fn send(&self, Due { row, tries, domain, url, body }: Due) -> String {
        let failure = match url {
            Some(url) => self.call(&url, body).await.err(),
            None => None,
        };
        failure.iter().for_each(|cause| tracing::warn!(domain, cause, tries = tries + 1, "a webhook has failed"));
        let noted = self.database.write(|database| {
            Ok(match &failure {
                Some(_) if tries + 1 < MAX_TRIES => database.change(
                    "UPDATE outbox SET tries = tries + 1, due = ? WHERE row = ?",
                    [now() + (1 << tries.min(12)).min(3600), row],
                ),
                _ => database.change("DELETE FROM outbox WHERE row = ?", [row]),
            }?)
        });
        if failure.is_some() || noted.is_err() {
            sleep(PERIOD).await;
        }
        domain
    }
}

/// Each vendor has one call under way, and none waits for another's.
pub async fn deliver(registry: Arc<Registry>) {
    let (mut calls, mut called) = (FuturesUnordered::new(), HashSet::<String>::new());
    loop {
        // A failure of the database has been logged.
        for due in registry.due().unwrap_or_default() {
            let of_owner = called.iter().filter(|domain| registered_domain(domain) == registered_domain(&due.domain));
            if called.len() < MOST_AT_ONCE
                && of_owner.count() < MOST_OF_OWNER_AT_ONCE
                && called.insert(due.domain.clone())
            {
                calls.push(registry.send(due));
            }
        }
        tokio::select! {
            Some(domain) = calls.next() => {
                called.remove(&domain);
            }
            () = sleep(PERIOD) => {}
        }
    }
}
