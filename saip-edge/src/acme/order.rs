//! Asks the authority for one certificate.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Request;
use http_body_util::Limited;
use instant_acme::{
    Account, AccountBuilder, AccountCredentials, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, Error,
    HttpClient, Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use saip_net::web;
use serde::{Deserialize, Serialize};

use super::challenges::Challenges;
use super::folder::{ACCOUNT, Folder, VERSION, check_version};
use super::issued::Issued;
use crate::config::AcmeConfig;
use crate::output::causes;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(90));
const MAX_ANSWER_LEN: usize = 1 << 20;
const UNKNOWN_ACCOUNT: &str = "urn:ietf:params:acme:error:accountDoesNotExist";

#[derive(Serialize, Deserialize)]
struct StoredAccount {
    version: u32,
    credentials: AccountCredentials,
}

struct Http(web::Client<BodyWrapper<Bytes>>);

/// The caller bounds the time, and withdraws the challenge.
pub async fn order(
    config: &AcmeConfig,
    folder: &Folder,
    name: &str,
    kind: ChallengeType,
    challenges: &Challenges,
) -> Result<Issued> {
    let mut order = open(config, folder, name).await?;
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge = authorization
                .challenge(kind.clone())
                .with_context(|| format!("the authority does not offer {kind:?}"))?;
            challenges.post(name, challenge.key_authorization().as_str()).await?;
            challenge.set_ready().await?;
        }
    }
    let refusal = match order.poll_ready(&POLLING).await {
        Ok(OrderStatus::Ready) => None,
        Ok(_) => Some(why_invalid(&mut order).await),
        Err(error) => Some(error.into()),
    };
    refusal.map_or(Ok(()), Err).context("the authority could not confirm the name")?;
    let key = order.finalize().await?;
    Issued::new(name, order.poll_certificate(&POLLING).await?, key)
}

/// Makes an account if there is none, or if the authority has forgotten it.
async fn open(config: &AcmeConfig, folder: &Folder, name: &str) -> Result<Order> {
    let names = [Identifier::Dns(name.into())];
    let parse = |text: String| check_version(&text).and_then(|()| Ok(serde_json::from_str::<StoredAccount>(&text)?));
    if let Some(stored) = folder.read(ACCOUNT, parse)? {
        match client(config).from_credentials(stored.credentials).await?.new_order(&NewOrder::new(&names)).await {
            Err(Error::Api(problem)) if problem.r#type.as_deref() == Some(UNKNOWN_ACCOUNT) => {}
            opened => return Ok(opened?),
        }
    }
    let contact = config.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact = contact.as_deref();
    let new = NewAccount { contact: contact.as_slice(), terms_of_service_agreed: true, only_return_existing: false };
    let (account, credentials) = client(config).create(&new, config.directory.clone(), None).await?;
    folder.write(ACCOUNT, &serde_json::to_string(&StoredAccount { version: VERSION, credentials })?)?;
    Ok(account.new_order(&NewOrder::new(&names)).await?)
}

fn client(config: &AcmeConfig) -> AccountBuilder {
    Account::builder_with_http(Box::new(Http(web::client(&config.roots))))
}

impl HttpClient for Http {
    fn request(&self, request: Request<BodyWrapper<Bytes>>) -> BoxFuture<'static, Result<BytesResponse, Error>> {
        let answer = self.0.request(request);
        Box::pin(async move {
            let response = answer.await.map_err(|error| Error::Other(causes(&error.into()).into()))?;
            Ok(response.map(|body| Limited::new(body, MAX_ANSWER_LEN)).into())
        })
    }
}

/// Some authorities keep the cause with the challenge, and not with the order.
async fn why_invalid(order: &mut Order) -> anyhow::Error {
    let problem = async {
        let mut authorizations = order.authorizations();
        let mut authorization = authorizations.next().await?.ok()?;
        authorization.refresh().await.ok()?.challenges.iter().find_map(|challenge| challenge.error.clone())
    };
    problem.await.map_or_else(|| anyhow!("it gives no cause"), Into::into)
}
