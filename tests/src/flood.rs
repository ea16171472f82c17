//! A greedy caller.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::client::Client;

/// Sends so many requests, each made for its number, on several connections at once. Counts them by their verdicts.
pub fn flood(
    address: SocketAddr,
    connections: usize,
    count: usize,
    request: impl Fn(usize) -> String + Sync,
) -> BTreeMap<String, usize> {
    let verdicts = parking_lot::Mutex::new(BTreeMap::new());
    std::thread::scope(|scope| {
        for first in 0..connections {
            let (request, verdicts) = (&request, &verdicts);
            scope.spawn(move || {
                let mut client = Client::new(address);
                for number in (first..count).step_by(connections) {
                    let verdict = client.try_ask(request(number)).map(|reply| reply.verdict());
                    if verdict.is_err() {
                        client = Client::new(address);
                    }
                    *verdicts.lock().entry(verdict.unwrap_or("no answer".into())).or_default() += 1;
                }
            });
        }
    });
    verdicts.into_inner()
}
