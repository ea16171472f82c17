//! What must outlive the process, nonces aside: live rules, keys trusted on first use, sequences and scores.

mod backup;
mod commit;
mod database;
mod fleet_rows;
mod ledger_table;
mod ledgers;
mod schema;
mod succession;

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, bail};
pub use backup::back_up;
pub use commit::Committer;
use database::Database;
pub use ledgers::Ledgers;
use parking_lot::Mutex;
use rusqlite::{Connection, params};
use saip_limits::random_bytes;
use saip_policy::{Access, ActionSpec, NetworkRule, Origin, Rule, Selector, SelectorRule};
use saip_proto::{Pattern, PublicKey, Subject};
use saip_verify::internal::{FirstUseStore, takes_no_writes};

/// The database's name in the state folder.
pub const DATABASE: &str = "state.db";
const LOCK: &str = "lock";

/// The state folder, locked for this daemon. Each change is on disk when its method returns.
pub struct Store {
    database: Mutex<Database>,
    /// `None` once it has been handed over.
    lock: Mutex<Option<File>>,
    /// Counts the changes to rules, from a random start.
    rules_version: AtomicU64,
}

/// A live rule on a subject, to be stored once for each way in which the subject is spelled.
#[derive(Clone, Copy)]
pub struct NewRule<'a> {
    pub spellings: &'a [Pattern],
    pub spec: &'a ActionSpec,
    pub expires_ms: Option<u64>,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let unusable =
            || format!("cannot use {} for state; set state_dir to a folder that this user can write", folder.display());
        DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(unusable)?;
        let lock = match File::create(folder.join(LOCK)) {
            Err(error) if takes_no_writes(&error) => File::open(folder.join(LOCK)).or(Err(error)),
            lock => lock,
        };
        let lock = lock.with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another saip-edge is using {}; stop it, replace it with --take-over, or set another state_dir",
                    folder.display()
                )
            }
            locked => locked.with_context(unusable)?,
        }
        Self::under(lock, folder)
    }

    /// It changes whenever the rules do, or a key is no longer trusted.
    pub fn rules_version(&self) -> u64 {
        self.rules_version.load(SeqCst)
    }

    pub fn rule_count(&self) -> Result<usize> {
        let count = |row: &rusqlite::Row<'_>| row.get::<_, u32>(0);
        self.with_database(|database| Ok(database.query_row("SELECT count(*) FROM rules", [], count)? as usize))
    }

    pub fn rules(&self) -> Result<Vec<Rule>> {
        self.with_database(|database| {
            let mut query = database.prepare("SELECT id, vendor, type, instance, action, expires_ms FROM rules")?;
            let rows = query.query_and_then([], |row| {
                let [vendor, kind, instance, action] = [1, 2, 3, 4].map(|column| row.get::<_, String>(column));
                let pattern = Pattern::from_fields(Subject { vendor: &vendor?, kind: &kind?, instance: &instance? });
                let spec = serde_json::from_str(&action?)?;
                let expires_ms = row.get::<_, Option<i64>>(5)?.map(i64::cast_unsigned);
                Rule::from_spec(pattern, &spec, Origin::Live { row: row.get(0)?, expires_ms })
                    .map_err(anyhow::Error::msg)
            })?;
            rows.collect()
        })
    }

    /// Removes some rows of rules and adds some rules, all or nothing. Gives a row for each spelling of each.
    pub fn change_rules(&self, removed: &[i64], added: &[NewRule<'_>]) -> Result<Vec<i64>> {
        self.with_new_rules_version(|database| {
            let transaction = database.transaction()?;
            for row in removed {
                transaction.prepare_cached("DELETE FROM rules WHERE id = ?")?.execute([row])?;
            }
            let mut rows = Vec::new();
            for NewRule { spellings, spec, expires_ms } in added {
                let insert = "INSERT INTO rules (vendor, type, instance, action, expires_ms) VALUES (?, ?, ?, ?, ?)";
                let (action, expires_ms) = (serde_json::to_string(spec)?, expires_ms.map(u64::cast_signed));
                for Subject { vendor, kind, instance } in spellings.iter().map(Pattern::fields) {
                    let row = params![vendor, kind, instance, action, expires_ms];
                    rows.push(transaction.prepare_cached(insert)?.insert(row)?);
                }
            }
            transaction.commit()?;
            Ok(rows)
        })
    }

    pub fn network_rules(&self) -> Result<Vec<NetworkRule>> {
        self.with_database(|database| {
            let mut query = database.prepare("SELECT network, action, expires_ms FROM network_rules")?;
            let rows = query.query_and_then([], |row| {
                let action: String = row.get(1)?;
                let access =
                    Access::ALL.into_iter().find(|access| access.to_string() == action).unwrap_or(Access::Allow);
                let expires_ms = row.get::<_, Option<i64>>(2)?.map(i64::cast_unsigned);
                Ok(NetworkRule { network: row.get::<_, String>(0)?.parse()?, access, is_live: true, expires_ms })
            })?;
            rows.collect()
        })
    }

    /// Removes some rules on networks and adds some, all or nothing.
    pub fn change_network_rules(&self, removed: &[NetworkRule], added: &[NetworkRule]) -> Result<()> {
        self.with_new_rules_version(|database| {
            let transaction = database.transaction()?;
            for NetworkRule { network, access, .. } in removed {
                let mut delete =
                    transaction.prepare_cached("DELETE FROM network_rules WHERE network = ? AND action = ?")?;
                delete.execute([network.to_string(), access.to_string()])?;
            }
            for NetworkRule { network, access, expires_ms, .. } in added {
                let row = params![network.to_string(), access.to_string(), expires_ms.map(u64::cast_signed)];
                transaction.prepare_cached("INSERT INTO network_rules VALUES (?, ?, ?)")?.execute(row)?;
            }
            Ok(transaction.commit()?)
        })
    }

    pub fn selector_rules(&self) -> Result<Vec<SelectorRule>> {
        self.with_database(|database| {
            let mut query = database.prepare("SELECT id, selector, action, expires_ms FROM selector_rules")?;
            let rows = query.query_and_then([], |row| {
                let [selector, action] = [1, 2].map(|column| row.get::<_, String>(column));
                let selector = Selector::from_stored(&selector?).context("a rule's subject cannot be read")?;
                let expires_ms = row.get::<_, Option<i64>>(3)?.map(i64::cast_unsigned);
                let origin = Origin::Live { row: row.get(0)?, expires_ms };
                SelectorRule::from_spec(selector, &serde_json::from_str(&action?)?, origin).map_err(anyhow::Error::msg)
            })?;
            rows.collect()
        })
    }

    /// Removes some rows of rules on selectors and adds some rules, all or nothing. Gives those with their rows.
    pub fn change_selector_rules(&self, removed: &[i64], added: Vec<SelectorRule>) -> Result<Vec<SelectorRule>> {
        self.with_new_rules_version(|database| {
            let transaction = database.transaction()?;
            for row in removed {
                transaction.prepare_cached("DELETE FROM selector_rules WHERE id = ?")?.execute([row])?;
            }
            let insert = |rule: SelectorRule| {
                let (action, expires_ms) = (serde_json::to_string(&rule.spec())?, rule.origin.expires_ms());
                let row = transaction
                    .prepare_cached("INSERT INTO selector_rules (selector, action, expires_ms) VALUES (?, ?, ?)")?
                    .insert(params![rule.stored, action, expires_ms.map(u64::cast_signed)])?;
                anyhow::Ok(SelectorRule { origin: Origin::Live { row, expires_ms }, ..rule })
            };
            let added = added.into_iter().map(insert).collect::<Result<_>>()?;
            transaction.commit()?;
            Ok(added)
        })
    }

    /// How far a registry's feed has been followed.
    pub fn registry_place(&self, key: &[u8]) -> Result<u64> {
        let query = "SELECT coalesce(max(place), 0) FROM registry_places WHERE key = ?";
        self.with_database(|database| Ok(database.query_row(query, [key], |row| row.get::<_, i64>(0))?.cast_unsigned()))
    }

    pub fn set_registry_place(&self, key: &[u8], place: u64) -> Result<usize> {
        self.with_database(|database| {
            Ok(database.execute("REPLACE INTO registry_places VALUES (?, ?)", params![key, place.cast_signed()])?)
        })
    }

    pub fn registry_names(&self) -> Result<Vec<(String, String)>> {
        self.with_database(|database| {
            Ok(database
                .prepare("SELECT short, domain FROM registry_names")?
                .query_map([], |row| row.try_into())?
                .collect::<Result<_, _>>()?)
        })
    }

    /// The first registry to give a name has the last word.
    pub fn add_registry_name(&self, short: &str, domain: &str) -> Result<usize> {
        let add =
            "INSERT OR IGNORE INTO registry_names SELECT ?, ? WHERE (SELECT count(*) FROM registry_names) < 10000";
        self.with_new_rules_version(|database| Ok(database.execute(add, [short, domain])?))
    }

    fn under(lock: File, folder: &Path) -> Result<Self> {
        let (database, rules_version) = (Database::open(folder.join(DATABASE))?, u64::from_ne_bytes(random_bytes()));
        Ok(Self { database: database.into(), lock: Some(lock).into(), rules_version: rules_version.into() })
    }

    fn with_new_rules_version<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        self.with_database(|database| work(database).inspect(|_| _ = self.rules_version.fetch_add(1, SeqCst)))
    }

    fn with_database<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        self.database.lock().run(work)
    }
}

impl FirstUseStore for Store {
    fn keys(&self) -> Result<Vec<(String, PublicKey)>> {
        self.with_database(|database| {
            let mut query = database.prepare("SELECT subject, key FROM first_use_keys")?;
            let rows = query.query_and_then([], |row| Ok((row.get(0)?, PublicKey::from_bytes(row.get(1)?))))?;
            rows.collect()
        })
    }

    fn insert(&self, subject: &str, key: &PublicKey) -> Result<()> {
        self.with_database(|database| {
            Ok(database
                .execute("INSERT INTO first_use_keys VALUES (?, ?)", params![subject, key.as_bytes()])
                .map(drop)?)
        })
    }

    fn remove(&self, subject: &str) -> Result<()> {
        self.with_new_rules_version(|database| {
            Ok(database.execute("DELETE FROM first_use_keys WHERE subject = ?", [subject]).map(drop)?)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::schema::VERSION;
    use super::*;
    use crate::fleet::Cursor;

    #[test]
    fn a_database_of_each_version_opens_whole() {
        let first = include_str!("version-1.sql");
        let ledgers = Ledgers::load(opened_whole(first)).unwrap();
        assert!(ledgers.instances.is_empty() && ledgers.scores.is_empty());

        let ledgers = Ledgers::load(opened_whole(&[first, include_str!("version-2.sql")].concat())).unwrap();
        assert_eq!(ledgers.store.fleet_cursor().unwrap(), Cursor { epoch: "1744200000.5".into(), ..Cursor::default() });
        assert_eq!(ledgers.store.registry_place(&[0; 32]).unwrap(), 7);
        assert_eq!(ledgers.store.registry_names().unwrap(), [("acme".into(), "acme.example".into())]);
        let instance = ledgers.instances.get("acme.example crawler x").unwrap();
        assert_eq!((instance.next, instance.has_used_ed25519), (8, true));
        let score = ledgers.scores.get("acme.example . crawler-x").unwrap();
        assert_eq!((score.points(), score.reported_points(), score.next_decay()), (2, 1, Some(1_744_286_400)));
        assert!(ledgers.store.selector_rules().unwrap().is_empty());

        let store = opened_whole(&[first, include_str!("version-2.sql"), include_str!("version-3.sql")].concat());
        let line = |rule: &SelectorRule| format!("{}: {rule} {:?}", rule.selector, rule.origin.expires_ms());
        assert_eq!(
            store.selector_rules().unwrap().iter().map(line).collect::<Vec<_>>(),
            [
                "crawler:gptbot: throttle to 60/min, burst 60 Some(1744200000000)",
                "purpose:ai-training: block, only observed None",
                "user-agent:some bot: block None",
                "asn:64496: allow, unlimited None",
                "192.0.2.0/24: throttle each instance to 1/s, burst 1 None",
            ]
        );

        let later = [include_str!("version-2.sql"), include_str!("version-3.sql"), include_str!("version-4.sql")];
        let store = opened_whole(&[first, &later.concat()].concat());
        let cursor = Cursor { epoch: "1744200000.5".into(), place: 7, mark: "1744200001.5.7".into() };
        assert_eq!(store.fleet_cursor().unwrap(), cursor);
        let texts = Vec::from_iter(store.fleet_rows().unwrap().into_values().map(|row| row.text()));
        let tombstone = r#"{"version":1744200000001,"keep_until_ms":1744804800001}"#;
        assert_eq!(
            texts,
            [tombstone, r#"{"version":1744200000000,"keep_until_ms":null,"action":"revoke","expires_ms":null}"#]
        );

        let all = [first, &later.concat(), include_str!("version-5.sql")].concat();
        let ledgers = Ledgers::load(opened_whole(&all)).unwrap();
        let lead = serde_json::to_string(&ledgers.leads.get("acme.example 00ff").unwrap()).unwrap();
        assert_eq!(lead, r#"{"seconds":21,"from":1744200020,"until":1744201800}"#);
        let member = ledgers.members.get("node 00ff").unwrap();
        assert_eq!([member.seen, member.restored_after], [1_744_200_000_000_002, 1_744_200_000_000_001]);
    }

    /// Checks what every version holds.
    fn opened_whole(script: &str) -> std::sync::Arc<Store> {
        let folder = tempfile::tempdir().unwrap();
        Connection::open(folder.path().join("state.db")).unwrap().execute_batch(script).unwrap();
        let store = Store::open(folder.path()).unwrap();
        let line = |rule: &Rule| format!("{}: {} {:?}", rule.pattern.describe(), rule.action, rule.expires_ms());
        assert_eq!(
            store.rules().unwrap().iter().map(line).collect::<Vec<_>>(),
            [
                "vendor acme.example, any type, any instance: throttle each instance to 60/min, burst 5 None",
                "vendor acme.example, no type, instance agent-7: degrade to class 0 Some(1744200000000)",
                "vendor acme.example, type crawler, instance x: revoke None",
            ]
        );
        let line = |rule: &NetworkRule| format!("{} {} {:?}", rule.access, rule.network, rule.expires_ms);
        assert_eq!(
            store.network_rules().unwrap().iter().map(line).collect::<Vec<_>>(),
            ["block 192.0.2.0/24 Some(1744200000000)", "allow 2001:db8::/32 None"]
        );
        assert_eq!(FirstUseStore::keys(&store).unwrap(), [("backup-001".into(), PublicKey::from_bytes([0x11; 32]))]);
        store.into()
    }

    #[test]
    fn a_later_or_damaged_database_is_refused_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.db");
        let refusal = || {
            let before = std::fs::read(&path).unwrap();
            let error = format!("{:#}", Store::open(folder.path()).err().unwrap());
            assert_eq!(std::fs::read(&path).unwrap(), before);
            error
        };
        Connection::open(&path).unwrap().pragma_update(None, "user_version", VERSION + 1).unwrap();
        assert!(refusal().contains(&format!("state.db: it has format version {}", VERSION + 1)));
        std::fs::write(&path, [7; 4096]).unwrap();
        assert!(refusal().contains("state.db: file is not a database"));
    }
}
