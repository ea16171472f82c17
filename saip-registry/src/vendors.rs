//! Vendors, their short names and their instances.

use rusqlite::params;
use saip_limits::{Bounds, ClientNetwork, Full, Owner, registered_domain};
use saip_proto::registry::{Enrolment, Event, Key, MAX_BATCH};
use saip_proto::{AgentId, PublicKey};
use serde_json::json;

use crate::call::Call;
use crate::database::Queries;
use crate::directory::{Instance, announce};
use crate::problem::{Answer, refuse};
use crate::registry::Registry;
use crate::requests;

const MAX_KEYS: usize = 8;
const MAX_VENDORS_OF_DOMAIN: u32 = 100;
/// In the place of an owner.
const ALL: &str = "all domains";

impl Registry {
    /// Whether the domain's `_saip` record names the key, and the webhook may be called.
    pub async fn check_registration(
        &self,
        domain: &str,
        webhook: Option<&str>,
        key: PublicKey,
        sender: ClientNetwork,
    ) -> Answer<()> {
        if !domain.contains('.') || AgentId::parse(domain).is_err() {
            return Err(refuse(400, "the domain must be a name such as acme.example, in lower case"));
        }
        let check = || async {
            self.proofs.check_anew(&self.dns, domain, key).await?;
            match webhook.filter(|url| !url.is_empty()) {
                Some(url) => self.check_webhook(url).await,
                None => Ok(()),
            }
        };
        let checked = async { self.registrations.enter(Owner::client(sender))?.run(check).await };
        checked.await.map_err(|Full| refuse(429, "too many registrations are under way; try again"))?
    }
}

impl Call<'_> {
    pub fn require_vendor(&self, domain: &str) -> Answer<()> {
        match self.database.value::<[u8; 32]>("SELECT key FROM vendors WHERE domain = ?", [domain])? {
            Some(key) if key == *self.signer.as_bytes() => Ok(()),
            Some(_) => Err(refuse(403, format!("the vendor {domain} has registered another key"))),
            None => Err(refuse(403, format!("no vendor is registered or approved as {domain:?}"))),
        }
    }

    /// Whoever holds the domain may register again, which replaces a lost key. What is left out stays as it
    /// was, and an empty webhook is none.
    pub fn register(&self, domain: &str, short: Option<&str>, webhook: Option<&str>) -> Answer<String> {
        let database = self.database;
        if short.is_some_and(|short| short.contains('.') || AgentId::parse(short).is_err()) {
            return Err(refuse(400, "a short name is one label of a-z, 0-9, `_` and `-`"));
        }
        let holder = database.value::<String>("SELECT domain FROM names WHERE short = ?", [short])?;
        if holder.as_ref().is_some_and(|holder| holder != domain) {
            return Err(refuse(409, "that short name is another vendor's"));
        }
        if !database.has("SELECT 1 FROM vendors WHERE domain = ?", [domain])? {
            self.charge_vendor(domain)?;
        }
        let upsert = "INSERT INTO vendors VALUES (?1, ?2, nullif(?3, ''), ?4) ON CONFLICT DO UPDATE
            SET key = ?2, webhook = nullif(coalesce(?3, webhook), ''), wanted_name = coalesce(?4, wanted_name)
            RETURNING webhook";
        let webhook: Option<String> =
            database.value(upsert, params![domain, self.signer.as_bytes(), webhook, short])?;
        let waiting = short.filter(|_| holder.is_none());
        tracing::info!(domain, key = %self.signer, wants_name = waiting, "a vendor has registered");
        Ok(format!(
            "registered {domain}{}{}",
            webhook.map(|url| format!("; notices go to {url}")).unwrap_or_default(),
            waiting.map(|short| format!("; the name `{short}` waits for the operator's approval")).unwrap_or_default()
        ))
    }

    fn charge_vendor(&self, domain: &str) -> Answer<()> {
        let (database, owner, most) = (self.database, registered_domain(domain), self.registry.settings.max_vendors);
        let (held, free) = (database.used("vendors", owner)?, most.saturating_sub(database.used("vendors", ALL)?));
        database.charge("vendors", domain, 1, MAX_VENDORS_OF_DOMAIN)?;
        database.charge("vendors", ALL, 1, most)?;
        if Bounds::of(most as usize).room(held as usize, free as usize) == 0 {
            return Err(refuse(429, format!("this registry is nearly full, and {owner} has had its share of vendors")));
        }
        Ok(())
    }

    pub fn approve(&self, domain: &str, short: &str) -> Answer<String> {
        self.require_operator()?;
        if !self.database.has("SELECT 1 FROM vendors WHERE domain = ? AND wanted_name = ?", [domain, short])? {
            return Err(refuse(404, "that vendor has not asked for that name"));
        }
        if self.database.change("INSERT OR IGNORE INTO names VALUES (?, ?)", [short, domain])? == 0 {
            return Err(refuse(409, "that name has been given already"));
        }
        announce(self.database, &Event::Named { short: short.into(), domain: domain.into() })?;
        Ok(format!("`{short}` is {domain}"))
    }

    /// All or none. Enrolling the same key again changes nothing, so a batch can be sent twice.
    pub fn enrol(&self, enrolments: &[Enrolment]) -> Answer<String> {
        let mut count = 0;
        for enrolment in batch(enrolments)? {
            let (instance, key) = self.read(enrolment)?;
            match instance.keys(self.database)? {
                Some(keys) if keys.iter().any(|old| (old.key, &old.version) == (key.key, &key.version)) => {
                    enrolment.hardware.iter().try_for_each(|point| self.add_hardware(&instance, &point.0))?;
                    continue;
                }
                Some(_) => return Err(refuse(409, format!("{} has another key; rotate it", instance.id))),
                None => self.database.charge("instances", &instance.vendor, 1, self.registry.settings.max_instances)?,
            }
            let row = params![instance.id, json!([key]).to_string(), enrolment.hardware.as_ref().map(|point| &point.0)];
            count += self.database.change("INSERT INTO instances VALUES (?, ?, ?)", row)?;
        }
        Ok(format!("enrolled {count}, and {} had been", enrolments.len() - count))
    }

    /// For a key that has been moved into a chip.
    fn add_hardware(&self, instance: &Instance, point: &[u8]) -> Answer<()> {
        let add = "UPDATE instances SET hardware = ?1 WHERE id = ?2 AND coalesce(hardware, ?1) = ?1";
        match self.database.change(add, params![point, instance.id])? {
            0 => Err(refuse(409, format!("{} is enrolled with other hardware; rotate it", instance.id))),
            _ => Ok(()),
        }
    }

    pub fn rotate(&self, enrolment: &Enrolment, old_until: u64) -> Answer<String> {
        let (instance, new) = self.read(enrolment)?;
        let mut keys =
            instance.keys(self.database)?.ok_or_else(|| refuse(404, format!("{} is not enrolled", instance.id)))?;
        keys.iter_mut().for_each(|old| old.expires = Some(old.expires.unwrap_or(old_until).min(old_until)));
        keys.retain(|old| old.key != new.key && old.expires > Some(saip_net::now()));
        if new.version.is_none() || keys.iter().any(|old| old.version == new.version) {
            return Err(refuse(409, "the new key needs a version of its own"));
        }
        if keys.len() >= MAX_KEYS {
            return Err(refuse(409, format!("an instance has at most {MAX_KEYS} keys; end the old ones")));
        }
        keys.insert(0, new);
        let row = params![json!(keys).to_string(), enrolment.hardware.as_ref().map(|point| &point.0), instance.id];
        self.database.change("UPDATE instances SET keys = ?, hardware = coalesce(?, hardware) WHERE id = ?", row)?;
        announce(self.database, &Event::Changed { id: instance.id.clone() })?;
        Ok(format!("{} has its new key, and {} old", instance.id, keys.len() - 1))
    }

    /// An instance need not be enrolled here: its key may be in DNS, or at a peer.
    ///
    /// One that is revoked already is told to the peers again if the request is signed by another key than before.
    pub fn revoke(&self, ids: &[String]) -> Answer<String> {
        let (database, most, mut strangers) = (self.database, self.registry.settings.max_instances, 0);
        let mut kept = None;
        for id in batch(ids)? {
            let instance = Instance::named(database, id)?;
            self.require_vendor(&instance.vendor)?;
            strangers += usize::from(!instance.charge_revocation(database, most)?);
            if instance.revoker(database)? != Some(self.signer) {
                let request = kept.map_or_else(|| self.keep_request(&instance.vendor), Ok)?;
                instance.revoke(database, *kept.insert(request))?;
            }
        }
        Ok(format!("revoked {}, of which {strangers} had not been enrolled here", ids.len()))
    }

    fn keep_request(&self, domain: &str) -> Answer<Option<i64>> {
        let Some(row) = requests::keep(self.database, self.envelope)? else { return Ok(None) };
        if requests::charge(self.database, row, domain, self.registry.settings.max_instances)? {
            return Ok(Some(row));
        }
        requests::release(self.database, row).map(|()| None)
    }

    fn read(&self, Enrolment { id, key, version, hardware }: &Enrolment) -> Answer<(Instance, Key)> {
        let instance = Instance::named(self.database, id)?;
        self.require_vendor(&instance.vendor)?;
        if !key.is_usable() || hardware.as_ref().is_some_and(|point| point.0.len() != 65) {
            return Err(refuse(400, format!("the `key` of {id} must be Ed25519, and its `hardware` a point of P-256")));
        }
        if instance.is_revoked(self.database)? {
            return Err(refuse(409, format!("{id} is revoked for good; give the device a new id")));
        }
        Ok((instance, Key { key: *key, version: version.clone(), expires: None }))
    }
}

fn batch<T>(items: &[T]) -> Answer<&[T]> {
    match items.len() {
        // It would name no vendor, so anyone could make the registry store its nonce.
        0 => Err(refuse(400, "the request names no instance")),
        1..=MAX_BATCH => Ok(items),
        _ => Err(refuse(413, format!("a request names at most {MAX_BATCH} instances"))),
    }
}
