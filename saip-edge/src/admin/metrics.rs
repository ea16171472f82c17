//! The metrics. No label comes from a request, so their number is fixed.

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use saip_crawlers::{Confirmation, Purpose};

use super::Control;
use super::certificates::CertificateStatus;
use super::limited::{Limited, Measure};
use crate::report::VERDICT_BUCKETS;

/// The count in each bucket, and the nanoseconds in all.
#[derive(Debug)]
struct VerdictTimes(([u64; VERDICT_BUCKETS.len()], u64));

impl EncodeMetric for VerdictTimes {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        let (counts, total) = self.0;
        let bounds = VERDICT_BUCKETS.map(|longest| if longest == u64::MAX { f64::MAX } else { longest as f64 / 1e9 });
        encoder.encode_histogram::<NoLabelSet>(
            total as f64 / 1e9,
            counts.iter().sum(),
            &bounds.into_iter().zip(counts).collect::<Vec<_>>(),
            None,
        )
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}

/// In Prometheus's older format, where a counter's name has its `_total` everywhere.
pub fn classic(control: &Control) -> String {
    let text = open(control).replace("# EOF\n", "");
    let counters = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(text.clone(), |text, name| text.replace(&format!(" {name} "), &format!(" {name}_total ")))
}

/// In the OpenMetrics format.
pub fn open(control: &Control) -> String {
    let status = control.status();
    let mut registry = Registry::with_prefix("saip");
    let requests = status.requests.iter().map(|(result, count)| (result.as_str(), *count));
    registry.register("requests", "Requests by result", counters("result", requests));
    let hooks =
        status.kernel.iter().flat_map(|kernel| [("xdp", &kernel.xdp), ("socket_filter", &kernel.socket_filter)]);
    let blocked = hooks.clone().map(|(hook, dropped)| (hook, dropped.blocked_packets));
    registry.register("kernel_blocked_packets", "Packets dropped from blocked networks", counters("hook", blocked));
    let shut_out = hooks.clone().map(|(hook, dropped)| (hook, dropped.shut_out_packets));
    registry.register("kernel_shut_out_packets", "SYNs dropped from shut-out clients", counters("hook", shut_out));
    registry.register(
        "shut_outs",
        "Times that a client was shut out",
        ConstCounter::new(status.shut_outs.unwrap_or(0)),
    );
    let limited = hooks.clone().map(|(hook, dropped)| (hook, dropped.limited_packets));
    let help = "Attempts to connect dropped from clients that are slowed or over their rate";
    registry.register("kernel_limited_packets", help, counters("hook", limited));
    registry.register("slowdowns", "Times that a shared address was slowed", ConstCounter::new(status.slowdowns));
    let help = "Connections that the daemon has reset as soon as it accepted them";
    registry.register("refused_connections", help, ConstCounter::new(status.refused_connections));
    registry.register(
        "limited_clients",
        "Addresses and networks that are being limited",
        limited_clients(&status.limited),
    );
    let dropped = hooks.map(|(hook, dropped)| (hook, dropped.dropped_requests));
    registry.register("kernel_dropped_requests", "Requests dropped in the kernel", counters("hook", dropped));
    registry.register(
        "queued",
        "Requests and handshakes that have waited for their turn",
        ConstCounter::new(status.queued),
    );
    registry.register(
        "shed",
        "Requests and handshakes that were refused while they waited",
        ConstCounter::new(status.shed),
    );
    let narrowings = ConstCounter::new(status.window_narrowings);
    registry.register("window_narrowings", "Times that a full nonce cache narrowed a time window", narrowings);
    registry.register(
        "audit_dropped",
        "Lines that the audit log has lost",
        ConstCounter::new(status.audit_dropped.unwrap_or(0)),
    );
    let lost = ConstCounter::new(status.access_log_dropped.unwrap_or(0));
    registry.register("access_log_dropped", "Lines that the access log has lost", lost);
    let crawlers: Family<_, Counter> = Family::default();
    for (purpose, confirmation) in Purpose::ALL.into_iter().flat_map(|it| Confirmation::ALL.map(|found| (it, found))) {
        let count = control.node.report.crawler_requests(purpose, confirmation);
        crawlers.get_or_create(&[("purpose", purpose.as_str()), ("confirmation", confirmation.as_str())]).inc_by(count);
    }
    registry.register("crawler_requests", "Requests that name a crawler", crawlers);
    let violations = ConstCounter::new(status.robots_violations);
    registry.register("robots_violations", "Requests that a robots.txt has asked a crawler not to make", violations);
    let observed = status.observed.iter().map(|(result, count)| (result.as_str(), *count));
    registry.register(
        "observed_refusals",
        "Requests that were served, and would have been refused",
        counters("result", observed),
    );
    registry.register(
        "verdict_seconds",
        "Time from a claim to its verdict",
        VerdictTimes(control.node.report.verdict_times()),
    );
    registry.register(
        "upstream_failures",
        "Requests that the upstream has failed",
        ConstCounter::new(status.upstream_failures),
    );
    registry.register("reloads", "Tries to reload the configuration", ConstCounter::new(status.reloads));
    if let Some(fleet) = &status.fleet {
        registry.register(
            "fleet_up",
            "1 if the fleet's store can be reached",
            ConstGauge::new(i64::from(fleet.store_up)),
        );
        registry.register("fleet_outages", "Times that the fleet's store was lost", ConstCounter::new(fleet.outages));
        let help = "Times that the fleet's store was found new, restarted, replaced or emptied";
        registry.register("fleet_losses", help, ConstCounter::new(fleet.losses));
        let help = "Entries that were refused because their vendor had used up its share of the fleet's store";
        registry.register("fleet_refused_entries", help, ConstCounter::new(fleet.refused_entries));
    }
    for (name, help, value) in [
        ("observing", "1 if the mode is observe", usize::from(!status.mode.is_enforced())),
        ("last_reload_failed", "1 if the last reload has kept the old configuration", status.last_reload_failed.into()),
        ("needs_restart", "Changed settings that only a restart or a take-over can apply", status.needs_restart.len()),
        ("connections", "Open client connections", status.connections),
        ("upstream_servers_down", "Upstream servers that are down", status.upstreams_down.len()),
        ("nonces", "Nonces in the cache", status.nonces),
        (
            "kernel_loaded",
            "1 if the kernel programs are loaded and working",
            status.kernel.as_ref().is_some_and(|kernel| kernel.fault.is_none()).into(),
        ),
        ("failed_backends", "Back ends that failed their self-test", status.failed_backends.len()),
        ("dnssec_stripped", "1 if the resolver strips DNSSEC records", status.dnssec_stripped.into()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let (starts, ends) = certificate_times(&status.certificates);
    registry.register("certificate_start_timestamp_seconds", "When each certificate became valid", starts);
    registry.register("certificate_expiry_timestamp_seconds", "When each certificate expires", ends);
    let failing = control.crawlers().into_iter().flat_map(|crawler| crawler.lists).filter(|list| list.error.is_some());
    let failing = failing.map(|list| list.url).collect::<foldhash::HashSet<_>>().len();
    registry.register(
        "failing_range_lists",
        "Crawlers' range lists whose last fetch has failed",
        ConstGauge::new(failing as i64),
    );
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("writing to a string cannot fail");
    text
}

type ByCertificate = Family<[(&'static str, String); 2], Gauge>;

fn certificate_times(all: &[CertificateStatus]) -> (ByCertificate, ByCertificate) {
    let (starts, ends) = (ByCertificate::default(), ByCertificate::default());
    for certificate in all {
        let labels = [("name", certificate.name.clone()), ("source", certificate.source().into())];
        starts.get_or_create(&labels).set(certificate.not_before as i64);
        ends.get_or_create(&labels).set(certificate.not_after as i64);
    }
    (starts, ends)
}

fn limited_clients(all: &[Limited]) -> Family<[(&'static str, &'static str); 2], Gauge> {
    let family: Family<_, Gauge> = Family::default();
    for (measure, &cause) in Measure::ALL.into_iter().flat_map(|it| it.causes().iter().map(move |cause| (it, cause))) {
        let count = all.iter().filter(|limited| (limited.measure, limited.cause) == (measure, cause)).count();
        family.get_or_create(&[("measure", measure.as_str()), ("cause", cause.as_str())]).set(count as i64);
    }
    family
}

fn counters<'a>(
    label: &'static str,
    values: impl Iterator<Item = (&'a str, u64)>,
) -> Family<[(&'static str, String); 1], Counter> {
    let family: Family<_, Counter> = Family::default();
    for (name, count) in values {
        family.get_or_create(&[(label, name.to_owned())]).inc_by(count);
    }
    family
}
