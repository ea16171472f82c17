//! The steps of a verdict, which are written down only for `saip-edge explain`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

static IS_RECORDING: AtomicBool = AtomicBool::new(false);
static STEPS: Mutex<Vec<Step>> = Mutex::new(Vec::new());

/// A heading and its text.
pub type Step = (&'static str, String);

/// The heading of a claim's own time, in Unix seconds.
pub const SIGNED_AT: &str = "signed at";

/// The heading of a signer's mistake that explains a failure.
pub const MISTAKE: &str = "likely mistake";

pub fn is_recording() -> bool {
    IS_RECORDING.load(Relaxed)
}

pub fn note(heading: &'static str, text: impl FnOnce() -> String) {
    if is_recording() {
        STEPS.lock().push((heading, text()));
    }
}

/// Gives the steps that `work` has taken, on any thread.
pub async fn record<T>(work: impl Future<Output = T>) -> (T, Vec<Step>) {
    IS_RECORDING.store(true, Relaxed);
    let result = work.await;
    IS_RECORDING.store(false, Relaxed);
    (result, std::mem::take(&mut STEPS.lock()))
}
