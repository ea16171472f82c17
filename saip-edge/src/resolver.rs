//! The daemon's DNS client, which a reload can replace.

use std::cell::RefCell;
use std::sync::Arc;

use anyhow::Result;
use saip_net::dns::{Client, DnsConfig};
use saip_verify::internal::Dns;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

pub struct Resolver {
    dns: Dns,
    runtime: Handle,
    /// What the client was made from, and the task that watches its resolver's support for DNSSEC.
    current: RefCell<(String, AbortHandle)>,
}

/// A client that has been checked, and is not yet in use.
pub struct Replacement(String, Arc<Client>);

impl Resolver {
    /// `dns` has been made from `config`.
    pub async fn start(dns: Dns, config: &DnsConfig, runtime: Handle) -> Result<Self> {
        check(&runtime, dns.client()).await?;
        let current = (describe(config), watch(&runtime, dns.client())).into();
        Ok(Self { dns, runtime, current })
    }

    /// It is the same for two daemons that accept the same answers.
    pub fn version(&self) -> u64 {
        saip_limits::common_hash(&[self.current.borrow().0.as_bytes()]) as u64
    }

    /// `None` if nothing has changed.
    pub async fn prepare(&self, config: &DnsConfig) -> Result<Option<Replacement>> {
        let description = describe(config);
        if description == self.current.borrow().0 {
            return Ok(None);
        }
        let client = Arc::new(Client::new(config));
        check(&self.runtime, client.clone()).await?;
        Ok(Some(Replacement(description, client)))
    }

    pub fn replace(&self, Replacement(description, client): Replacement) {
        self.dns.replace_client(client.clone());
        self.current.replace((description, watch(&self.runtime, client))).1.abort();
    }
}

/// In a form that can be compared.
fn describe(DnsConfig { servers, dnssec, trust_anchor }: &DnsConfig) -> String {
    format!("{servers:?} {dnssec:?} {trust_anchor:?}")
}

async fn check(runtime: &Handle, client: Arc<Client>) -> Result<()> {
    runtime.spawn(async move { client.check_requirement().await }).await?
}

fn watch(runtime: &Handle, client: Arc<Client>) -> AbortHandle {
    runtime.spawn(async move { client.watch_support().await }).abort_handle()
}
