//! Says why the kernel programs cannot be loaded or attached, and what to do about it.

use std::error::Error;
use std::io;

use rustix::io::Errno;
use rustix::thread::{CapabilitySet, capabilities};

/// The system call's error at the bottom of one of aya's.
pub fn errno(error: &(dyn Error + 'static)) -> Option<Errno> {
    let causes = std::iter::successors(Some(error), |error| (*error).source());
    causes.filter_map(|cause| cause.downcast_ref::<io::Error>()).find_map(Errno::from_io_error)
}

/// The capabilities that this process lacks to load the socket filter and, if wanted, XDP.
pub fn missing_capabilities(wants_xdp: bool) -> Vec<&'static str> {
    let held = capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    let needed = [
        (CapabilitySet::BPF, "CAP_BPF", true),
        // Without it the verifier forbids the variable offsets that reading a header takes.
        (CapabilitySet::PERFMON, "CAP_PERFMON", true),
        (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN", wants_xdp),
    ];
    let is_missing = |capability, is_needed| is_needed && !held.intersects(capability | CapabilitySet::SYS_ADMIN);
    needed
        .into_iter()
        .filter(|(capability, _, is_needed)| is_missing(*capability, *is_needed))
        .map(|(_, name, _)| name)
        .collect()
}

pub fn explain(error: &anyhow::Error, wants_xdp: bool) -> String {
    tracing::debug!("the kernel said: {error:#}");
    let missing = missing_capabilities(wants_xdp);
    if !missing.is_empty() {
        return format!("this process lacks {}; run it as root, or grant them", missing.join(" and "));
    }
    match errno(error.as_ref()) {
        Some(Errno::PERM) => "bpf() is forbidden here, by a user namespace, seccomp or kernel lockdown; \
                              a container needs CAP_BPF and CAP_PERFMON in the host's user namespace"
            .into(),
        Some(Errno::NOSYS) => "this kernel has no bpf(); it needs CONFIG_BPF_SYSCALL".into(),
        Some(Errno::NOMEM) => {
            "there is not enough memory for the maps; lower kernel.max_subjects or limits.connections".into()
        }
        _ => {
            // The verifier's whole log follows the first line, and ends in its complaint and its totals.
            let text = format!("{error:#}");
            let first = text.lines().next().and_then(|line| line.split(" Verifier output").next()).unwrap_or_default();
            let is_telling =
                |line: &&str| !line.is_empty() && !line.starts_with([':', ' ']) && !line.starts_with("subprog ");
            let ending: Vec<_> = text.lines().skip(1).filter(is_telling).collect();
            format!("{first} {}; Linux 6.1 or later is needed", ending[ending.len().saturating_sub(5)..].join("; "))
        }
    }
}
