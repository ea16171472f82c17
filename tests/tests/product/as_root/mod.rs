//! The tests that load the kernel programs or make namespaces.

mod addresses;
mod deployment;
mod disks;
mod drops;
mod equivalence;
mod escalation;
mod front_proxies;
mod hooks;
mod host;
mod kubernetes;
mod mail;
mod maps;
mod new_connections;
mod packets;
mod published_ranges;
mod reloaded_listeners;
mod revocation;
mod shut_out;
mod take_over;
mod ties;

use saip_tests::client::Client;

const XDP: &str = "kernel.interfaces = ['eth0']\n";
/// Skips the first step of escalation.
const NO_ANSWERS: &str = "kernel.answers_per_second = 0\n";
/// The settings for each hook, and its name in the status.
const HOOKS: [(&str, &str); 2] = [(XDP, "xdp"), ("kernel.shut_out = true\n", "socket_filter")];

/// Sends a request, and asserts that the only thing to come back is the reset that frees its connection.
#[track_caller]
fn assert_dropped(client: &mut Client, request: impl AsRef<[u8]>) {
    let answer = client.try_ask(request).map_err(|error| error.kind());
    assert_eq!(answer.map(|reply| reply.verdict()), Err(std::io::ErrorKind::ConnectionReset));
}
