//! Changes a row by compare-and-swap.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::link::Down;

const MAX_SWAPS: usize = 16;

/// Repeats `step` on what the store holds until `swap` finds that unchanged. No row is the empty text.
pub(super) async fn swap_until_held<Row: Serialize + DeserializeOwned, T, Fault: From<Down>>(
    guess: Option<Row>,
    step: impl Fn(Option<Row>) -> (T, Row),
    swap: impl AsyncFn(&str, &str) -> Result<Option<String>, Fault>,
) -> Result<(T, Row), Fault> {
    let mut expected = guess.and_then(|row| serde_json::to_string(&row).ok()).unwrap_or_default();
    for _ in 0..MAX_SWAPS {
        let (result, row) = step(serde_json::from_str(&expected).ok());
        match swap(&expected, &serde_json::to_string(&row).unwrap_or_default()).await? {
            Some(held) => expected = held,
            None => return Ok((result, row)),
        }
    }
    Err(Down.into())
}
