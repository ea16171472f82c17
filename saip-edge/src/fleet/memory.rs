//! What the store's servers say of their memory.

use redis::{FromRedisValue, Value};

use super::link::Link;

/// In a cluster, keys spread evenly, so its servers count as being as full as the fullest.
#[derive(Debug, PartialEq, Eq)]
pub enum Memory {
    /// In bytes.
    Kept { total: usize, free: usize },
    /// The policy by which a full store would forget nonces.
    Evicted(String),
}

impl Memory {
    /// `None` if the store does not tell, as with a user without `INFO`.
    pub async fn of(link: &Link) -> Option<Self> {
        let texts = match link.try_ask::<Value>(redis::cmd("INFO").arg("memory")).await.ok()?.ok()? {
            Value::Map(servers) => servers.into_iter().map(|(_, text)| text).collect(),
            text => vec![text],
        };
        Self::read(&texts.into_iter().map(String::from_redis_value).collect::<Result<Vec<_>, _>>().ok()?)
    }

    fn read(servers: &[String]) -> Option<Self> {
        let (mut total, mut free) = (usize::MAX, usize::MAX);
        for text in servers {
            let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
            if let Some(policy) = field("maxmemory_policy").filter(|policy| *policy != "noeviction") {
                return Some(Self::Evicted(policy.into()));
            }
            let bytes = |name| field(name)?.parse::<usize>().ok().filter(|bytes| *bytes > 0);
            let limit = bytes("maxmemory").or(bytes("total_system_memory"))?;
            let used = bytes("used_memory")?.saturating_sub(bytes("mem_not_counted_for_evict").unwrap_or(0));
            (total, free) = (total.min(limit), free.min(limit.saturating_sub(used)));
        }
        Some(Self::Kept { total: total.saturating_mul(servers.len()), free: free.saturating_mul(servers.len()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_is_as_full_as_its_fullest_server_and_a_machine_bounds_one_without_a_limit() {
        let server = |used, limit| {
            format!(
                "used_memory:{used}\r\ntotal_system_memory:500\r\nmaxmemory:{limit}\r\nmaxmemory_policy:noeviction\r\n"
            )
        };
        assert_eq!(Memory::read(&[server(10, 100), server(70, 100)]), Some(Memory::Kept { total: 200, free: 60 }));
        assert_eq!(Memory::read(&[server(10, 0)]), Some(Memory::Kept { total: 500, free: 490 }));
        assert_eq!(Memory::read(&["used_memory:10".into()]), None);
    }
}
