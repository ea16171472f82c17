//! The certificates that a fleet has got by ACME, whose turn it is to order one, and the challenges under way.

use std::rc::Rc;
use std::time::Duration;

use redis::cmd;

use super::link::{Down, Link};

const CHALLENGE_SECONDS: u64 = 600;
/// For how long failures are counted.
const FAILURE_SECONDS: u64 = 86_400;

pub struct Certificates(pub(super) Rc<Link>);

impl Certificates {
    pub async fn get(&self, name: &str) -> Result<Option<String>, Down> {
        let stored: Option<Vec<u8>> = self.0.ask(cmd("GET").arg(self.key("certificate", name))).await?;
        Ok(stored.and_then(|bytes| String::from_utf8(bytes).ok()))
    }

    /// It is kept until the Unix time `end`.
    pub async fn put(&self, name: &str, text: &str, end: u64) -> Result<(), Down> {
        let seconds = end.saturating_sub(self.0.health.now_ms() / 1000);
        self.set(self.key("certificate", name), text, seconds).await
    }

    /// Gives how many orders have failed in a row, unless another node has the turn or a pause is not over.
    pub async fn take_turn(&self, name: &str, time: Duration) -> Result<Option<u32>, Down> {
        let mut take = cmd("SET");
        if !self.0.ask::<bool>(take.arg(self.key("turn", name)).arg(1).arg("NX").arg("EX").arg(time.as_secs())).await? {
            return Ok(None);
        }
        let failures: Option<Vec<u8>> = self.0.ask(cmd("GET").arg(self.key("failures", name))).await?;
        Ok(Some(failures.and_then(|bytes| str::from_utf8(&bytes).ok()?.parse::<u16>().ok()).unwrap_or(0).into()))
    }

    /// No node has the turn until `pause` is over.
    pub async fn end_turn(&self, name: &str, failures: u32, pause: Duration) -> Result<(), Down> {
        self.set(self.key("failures", name), &failures.to_string(), FAILURE_SECONDS).await?;
        self.set(self.key("turn", name), "1", pause.as_secs()).await
    }

    /// Each name with its key authorization.
    pub async fn challenges(&self) -> Result<Vec<(String, String)>, Down> {
        self.0.ask(cmd("HGETALL").arg(self.challenges_key())).await
    }

    pub async fn post_challenge(&self, name: &str, key_authorization: &str) -> Result<(), Down> {
        self.0.ask::<()>(cmd("HSET").arg(self.challenges_key()).arg(name).arg(key_authorization)).await?;
        self.0.ask(cmd("EXPIRE").arg(self.challenges_key()).arg(CHALLENGE_SECONDS)).await
    }

    pub async fn withdraw_challenge(&self, name: &str) -> Result<(), Down> {
        self.0.ask(cmd("HDEL").arg(self.challenges_key()).arg(name)).await
    }

    async fn set(&self, key: String, value: &str, seconds: u64) -> Result<(), Down> {
        self.0.ask(cmd("SET").arg(key).arg(value).arg("EX").arg(seconds.max(1))).await
    }

    fn key(&self, kind: &str, name: &str) -> String {
        format!("{}:acme:{kind}:{name}", self.0.config.prefix)
    }

    fn challenges_key(&self) -> String {
        format!("{}:acme:challenges", self.0.config.prefix)
    }
}
