//! The two clocks. State machines are handed their readings, and never read them themselves.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

/// One second, in the unit of [`monotonic`].
pub const SECOND: u64 = 1_000_000_000;

/// Both clocks at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For what outlives the process or comes from others: timestamps and expiry.
    pub unix_ms: u64,
    /// For rates and time-outs.
    pub monotonic: u64,
}

impl Now {
    pub fn read() -> Self {
        let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { unix_ms: unix.as_millis() as u64, monotonic: monotonic() }
    }

    /// The present, by the time that has passed since this reading. A step of the wall clock does not move it.
    pub fn advanced(self) -> Self {
        let monotonic = monotonic();
        Self { unix_ms: self.unix_ms + monotonic.saturating_sub(self.monotonic) / 1_000_000, monotonic }
    }

    pub fn unix(self) -> u64 {
        self.unix_ms / 1000
    }

    /// The monotonic time at which the wall clock will read `unix_ms`.
    pub fn monotonic_at(self, unix_ms: u64) -> u64 {
        self.monotonic.saturating_add(unix_ms.saturating_sub(self.unix_ms).saturating_mul(1_000_000))
    }
}

/// Nanoseconds of `CLOCK_MONOTONIC`, which the kernel programs read too.
pub fn monotonic() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}

pub fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
