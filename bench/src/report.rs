//! What came of a run: as a table, as JSON and as plots.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use saip_proto::Outcome;
use serde::Serialize;

use crate::answer::Answer;
use crate::plot::{self, Axes};
use crate::traffic::Kind;

/// The width of one step of the timeline.
const STEP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Answered(u16, Option<Outcome>),
    /// A bare handshake has ended.
    Connected,
    Reset,
    TimedOut,
    NotSent,
}

/// One thread's counts.
#[derive(Default)]
pub struct Tally {
    kinds: [Option<KindTally>; Kind::ALL.len()],
    last: Duration,
    ended: u64,
    pub connections: u64,
}

struct KindTally {
    fates: Vec<(Fate, u64)>,
    /// Of answers, in nanoseconds.
    latency: Histogram<u64>,
    timeline: Vec<u64>,
}

/// The format of `report.json`.
#[derive(Serialize)]
pub struct Report {
    pub version: u32,
    /// Until the last answer.
    pub seconds: f64,
    pub offered_per_second: Option<f64>,
    pub connections_opened: u64,
    pub kinds: BTreeMap<Kind, KindReport>,
}

#[derive(Serialize)]
pub struct KindReport {
    pub requests: u64,
    /// By status and result, such as "200" or "403 blocked", or "connected", "reset", "timed out" or "not sent".
    pub outcomes: BTreeMap<String, u64>,
    pub answers_per_second: f64,
    /// Of the answered requests, by percentile.
    pub latency_us: BTreeMap<&'static str, f64>,
    /// The answers in each tenth of a second.
    pub timeline: Vec<u64>,
    #[serde(skip)]
    latency: Histogram<u64>,
}

impl From<Answer> for Fate {
    fn from(answer: Answer) -> Self {
        if answer.status == 0 { Self::Reset } else { Self::Answered(answer.status, answer.result) }
    }
}

impl Tally {
    pub fn ended(&self) -> u64 {
        self.ended
    }

    pub fn note(&mut self, kind: Kind, fate: Fate, latency: Duration, at: Duration) {
        let tally = self.kinds[kind as usize].get_or_insert_with(|| KindTally {
            fates: Vec::new(),
            latency: histogram(),
            timeline: Vec::new(),
        });
        self.ended += 1;
        match tally.fates.iter_mut().find(|(known, _)| *known == fate) {
            Some((_, count)) => *count += 1,
            None => tally.fates.push((fate, 1)),
        }
        if let Fate::Answered(..) | Fate::Connected = fate {
            let step = at.div_duration_f64(STEP) as usize;
            tally.timeline.resize(tally.timeline.len().max(step + 1), 0);
            tally.timeline[step] += 1;
            tally.latency.saturating_record(latency.as_nanos() as u64);
            self.last = at;
        }
    }
}

impl Report {
    pub fn new(tallies: Vec<Tally>, offered_per_second: Option<f64>) -> Self {
        let seconds = tallies.iter().map(|tally| tally.last).max().unwrap_or_default().as_secs_f64();
        let of_kind = |kind: Kind| {
            let parts: Vec<_> = tallies.iter().filter_map(|tally| tally.kinds[kind as usize].as_ref()).collect();
            (!parts.is_empty()).then(|| (kind, KindReport::new(&parts, seconds)))
        };
        let connections_opened = tallies.iter().map(|tally| tally.connections).sum();
        Self {
            version: 1,
            seconds,
            offered_per_second,
            connections_opened,
            kinds: Kind::ALL.into_iter().filter_map(of_kind).collect(),
        }
    }

    /// Writes `latency.svg` and `throughput.svg`.
    pub fn plot(&self, folder: &Path) -> Result<()> {
        let series = |points: &dyn Fn(&KindReport) -> Vec<(f64, f64)>| -> Vec<_> {
            let answered = self.kinds.iter().filter(|(_, report)| !report.latency.is_empty());
            answered.map(|(kind, report)| (kind.to_string(), points(report))).collect()
        };
        let latency = series(&|report| {
            let nines = (3..=40).map(|tenths| f64::from(tenths) / 10.0);
            nines
                .map(|nines| (nines, report.latency.value_at_quantile(1.0 - 0.1_f64.powf(nines)) as f64 / 1e6))
                .collect()
        });
        let percentile = |nines: f64| format!("{:.2}%", 100.0 - 100.0 * 0.1_f64.powf(nines));
        plot::lines(
            &folder.join("latency.svg"),
            Axes { title: "Latency", x: "percentile", y: "ms", x_label: &percentile },
            &latency,
        )?;
        let step = STEP.as_secs_f64();
        let throughput = series(&|report| {
            (0..).zip(&report.timeline).map(|(place, count)| (f64::from(place) * step, *count as f64 / step)).collect()
        });
        let axes = Axes {
            title: "Throughput",
            x: "seconds",
            y: "answers a second",
            x_label: &|seconds| format!("{seconds:.1}"),
        };
        plot::lines(&folder.join("throughput.svg"), axes, &throughput)
    }
}

impl KindReport {
    fn new(parts: &[&KindTally], seconds: f64) -> Self {
        let (mut outcomes, mut latency, mut timeline) = (BTreeMap::new(), histogram(), Vec::new());
        for part in parts {
            part.fates.iter().for_each(|(fate, count)| *outcomes.entry(fate.to_string()).or_default() += count);
            latency.add(&part.latency).expect("all histograms have the same range");
            timeline.resize(timeline.len().max(part.timeline.len()), 0);
            timeline.iter_mut().zip(&part.timeline).for_each(|(sum, count)| *sum += count);
        }
        let quantiles = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];
        let microseconds =
            |(name, quantile)| (!latency.is_empty()).then(|| (name, latency.value_at_quantile(quantile) as f64 / 1e3));
        Self {
            requests: outcomes.values().sum(),
            outcomes,
            answers_per_second: if latency.is_empty() { 0.0 } else { latency.len() as f64 / seconds },
            latency_us: quantiles.into_iter().filter_map(microseconds).collect(),
            timeline,
            latency,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "kind        requests  answers/s    p50 ms    p99 ms  p99.9 ms    max ms  outcomes")?;
        for (kind, report) in &self.kinds {
            write!(f, "{kind:10}{:10}{:11.0}", report.requests, report.answers_per_second)?;
            for name in ["p50", "p99", "p99.9", "max"] {
                write!(
                    f,
                    "{:>10}",
                    report.latency_us.get(name).map_or("-".into(), |time| format!("{:.3}", time / 1e3))
                )?;
            }
            let outcomes: Vec<_> =
                report.outcomes.iter().map(|(outcome, count)| format!("{outcome}: {count}")).collect();
            writeln!(f, "  {}", outcomes.join(", "))?;
        }
        let is_answered = self.kinds.values().any(|report| !report.latency.is_empty());
        let time = if is_answered { format!("{:.1} s", self.seconds) } else { "no answer".into() };
        write!(f, "{time}, {} connections opened", self.connections_opened)
    }
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answered(status, Some(result)) => write!(f, "{status} {result}"),
            Self::Answered(status, None) => write!(f, "{status}"),
            Self::Connected => f.write_str("connected"),
            Self::Reset => f.write_str("reset"),
            Self::TimedOut => f.write_str("timed out"),
            Self::NotSent => f.write_str("not sent"),
        }
    }
}

/// Three digits, up to an hour.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000_000, 3).expect("the bounds are valid")
}
