//! The state of each instance's rolling keys, which the nodes of a fleet share.

use std::rc::Rc;
use std::sync::LazyLock;

use saip_verify::internal::SequenceState;

use super::link::{Down, Link, Script};
use super::swap::swap_until_held;

/// Sets a key if it has the value that is expected. Otherwise gives the one that it has.
static SWAP: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local held = redis.call('GET', KEYS[1]) or ''
         if held ~= ARGV[1] then return held end
         redis.call('SET', KEYS[1], ARGV[2])",
    )
});

pub struct Sequences {
    link: Rc<Link>,
}

impl Sequences {
    pub(super) fn new(link: Rc<Link>) -> Self {
        Self { link }
    }

    pub async fn get(&self, name: &str) -> Result<Option<SequenceState>, Down> {
        let text: Option<String> = self.link.ask(redis::cmd("GET").arg(self.instance_key(name))).await?;
        Ok(text.and_then(|text| serde_json::from_str(&text).ok()))
    }

    /// Changes an instance's row as one step. `own` is this node's copy, which is usually the store's too.
    pub async fn change<T>(
        &self,
        name: &str,
        own: Option<SequenceState>,
        change: impl Fn(&mut SequenceState) -> T,
    ) -> Result<(T, SequenceState), Down> {
        let key = [self.instance_key(name)];
        let step = |held: Option<SequenceState>| {
            // The store may have lost steps in a failover. An algorithm can be forgotten on purpose.
            let mut row = held.unwrap_or_default().merged(own.unwrap_or_default());
            row.has_used_ed25519 = held.unwrap_or(row).has_used_ed25519;
            (change(&mut row), row)
        };
        swap_until_held(own, step, async |expected, new| self.link.run(&SWAP, &key, (expected, new)).await).await
    }

    fn instance_key(&self, name: &str) -> Vec<u8> {
        format!("{}:i:{name}", self.link.config.prefix).into()
    }
}
