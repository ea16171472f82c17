//! Notices to vendors. Each is stored with the change that it tells of, and is sent until it is taken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::{Request, Uri, header};
use rusqlite::params;
use saip_net::fetch;
use saip_proto::registry::Blob;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::Registry;
use crate::api::Call;
use crate::database::{Queries, now};
use crate::directory::Instance;
use crate::problem::{Answer, refuse};

const PATIENCE: Duration = Duration::from_secs(5);
/// The wait doubles from a second to an hour, so these take a week.
const MAX_TRIES: u32 = 180;

impl Call<'_> {
    pub fn notify(&self, instance: &Instance, mut notice: Value) -> Answer<()> {
        let name = Blob(saip_net::random::<16>().map_err(|error| refuse(503, error))?.to_vec());
        (notice["id"], notice["ts"], notice["notice"]) = (json!(instance.id), json!(now()), json!(name));
        tracing::info!(%notice, "for the vendor");
        let queue =
            "INSERT INTO outbox SELECT NULL, domain, ?, 0, ? FROM vendors WHERE domain = ? AND webhook IS NOT NULL";
        self.database
            .change(queue, params![json!(self.registry.signed(&notice)).to_string(), now(), instance.vendor])?;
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

    /// Sends the longest due of each vendor, so that a slow one holds up the others by one wait at most.
    async fn send_due(&self) -> Answer<usize> {
        let due = self.database.read(|database| {
            let mut query = database.prepare_cached("SELECT row, tries, domain, webhook, body, min(due) AS first FROM outbox JOIN vendors USING (domain) WHERE due <= ? GROUP BY domain ORDER BY first LIMIT 32")?;
            Ok(query.query_map([now()], |row| row.try_into())?.collect::<Result<Vec<(i64, u32, String, Option<String>, String, i64)>, _>>()?)
        })?;
        let sent = join_all(due.into_iter().map(|(row, tries, domain, url, body, _)| async move {
            let failure = match url {
                Some(url) => self.call(&url, body).await.err(),
                None => None,
            };
            failure.iter().for_each(|cause| tracing::warn!(domain, cause, tries = tries + 1, "a webhook has failed"));
            self.database
                .write(|database| {
                    Ok(match &failure {
                        Some(_) if tries + 1 < MAX_TRIES => database.change(
                            "UPDATE outbox SET tries = tries + 1, due = ? WHERE row = ?",
                            [now() + (1 << tries.min(12)).min(3600), row],
                        ),
                        _ => database.change("DELETE FROM outbox WHERE row = ?", [row]),
                    }?)
                })
                .map(|_| usize::from(failure.is_none()))
        }));
        sent.await.into_iter().sum()
    }
}

pub async fn deliver(registry: Arc<Registry>) {
    loop {
        // A failure of the database has been logged.
        if registry.send_due().await.unwrap_or(0) == 0 {
            sleep(Duration::from_millis(500)).await;
        }
    }
}
