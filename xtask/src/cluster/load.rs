//! The traffic with which both halves are checked.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::lab::{AGENT, Lab, holds, passed};

const BENCH: &str = "saip-bench --key agent.key --ca-file root.crt";
/// How long one round of load lasts, in seconds.
const ROUND: u64 = 20;

/// A signed request reaches the site as its agent's, and only once.
pub fn verify(lab: &Lab, url: &str) -> Result<()> {
    let send = format!("curl --silent --cacert root.crt --header @signature {url}");
    let first =
        || holds(lab.host(&format!("saip sign --key agent.key {url} > signature; {send}"))?, &format!("to {AGENT}"));
    lab.until("a signed request is served", first)?;
    holds(lab.host(&send)?, "nonce_reused")?;
    passed("its replay is refused");
    Ok(())
}

/// XDP drops a blocked agent's flood. `edge` runs a command of `saip-edge`, and `url` is in plaintext.
pub fn drop_flood(lab: &Lab, url: &str, edge: impl Fn(&str) -> Result<String>) -> Result<()> {
    edge("block acme.example.crawler.blocked")?;
    lab.host(&format!("{BENCH} --mix blocked --rate 200 --duration 3s --connections 16 {url}"))?;
    let status: Value = serde_json::from_str(&edge("status --json")?)?;
    let (mode, dropped) = (&status["kernel"]["interfaces"][0]["mode"], &status["kernel"]["xdp"]["dropped_requests"]);
    ensure!(dropped.as_u64() > Some(0), "XDP has dropped nothing: {}", status["kernel"]);
    passed(&format!("XDP in {mode} mode has dropped {dropped} requests of a blocked agent"));
    verify(lab, url)
}

/// Sends signed requests for as long as `work` takes, and fails if any is not served. `options` are for `saip-bench`.
pub fn under_load(lab: &Lab, what: &str, options: &[String], work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    let (mut served, mut longest) = (0, 0.0_f64);
    std::thread::scope(|scope| {
        let work = scope.spawn(|| {
            // The load signs its requests first.
            std::thread::sleep(std::time::Duration::from_secs(2));
            work()
        });
        while !work.is_finished() {
            for kind in round(lab, options)? {
                let outcomes = kind["outcomes"].as_object().context("the report has no outcomes")?;
                ensure!(outcomes.keys().eq(["200"]), "requests were lost during {what}: {}", kind["outcomes"]);
                served += outcomes["200"].as_u64().unwrap_or(0);
                longest = longest.max(kind["latency_us"]["max"].as_f64().context("the report has no latency")?);
            }
        }
        work.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    passed(&format!("{what} lost none of {served} signed requests; the slowest took {:.0} ms", longest / 1000.0));
    Ok(())
}

/// Runs one `saip-bench` for each of `options` at once, and gives what each reports.
fn round(lab: &Lab, options: &[String]) -> Result<Vec<Value>> {
    let start = |(number, options)| {
        let load = format!("--instances 50 --rate 50 --duration {ROUND}s --connections 8 --timeout 20s");
        lab.spawn(&format!("load-{number}"), &format!("{BENCH} {load} --out load-{number} {options}"))
    };
    let running = options.iter().enumerate().map(start).collect::<Result<Vec<_>>>()?;
    let report = |(number, mut bench): (usize, std::process::Child)| {
        ensure!(bench.wait()?.success(), "saip-bench has failed: {}", lab.host(&format!("cat load-{number}.log"))?);
        let mut report: Value = serde_json::from_str(&lab.host(&format!("cat load-{number}/report.json"))?)?;
        Ok(report["kinds"]["honest"].take())
    };
    running.into_iter().enumerate().map(report).collect()
}
