//! How the traffic is sent.

use std::time::Duration;

use ipnet::IpNet;

#[derive(Clone, Copy)]
pub struct Load {
    pub connections: usize,
    /// Requests a second. Without one, each connection sends as soon as it has its answers.
    pub rate: Option<f64>,
    pub duration: Duration,
    pub timeout: Duration,
    /// How many requests a connection sends at once.
    pub pipeline: usize,
    pub threads: usize,
    /// Connections come from its addresses in turn.
    pub source: Option<IpNet>,
    /// It needs a rate.
    pub flood: Option<Flood>,
    /// Whether the traffic starts over at its end, which makes replays of signed requests.
    pub repeats: bool,
}

/// What a flood sends at its rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Flood {
    /// Requests on kept connections, without waiting for answers
    Kept,
    /// Requests, each on a new connection
    New,
    /// New connections that are closed after their handshake, with no request
    Handshakes,
}

impl Default for Load {
    fn default() -> Self {
        let (duration, timeout) = (Duration::from_secs(10), Duration::from_secs(2));
        Self {
            connections: 64,
            rate: None,
            duration,
            timeout,
            pipeline: 1,
            threads: 1,
            source: None,
            flood: None,
            repeats: false,
        }
    }
}
