//! How far a median can be trusted.

/// The median, and the values between which that of endless rounds lies with a confidence of 95%. They are picked by
/// rank, so nothing is assumed about the shape of the noise.
pub fn median(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let count = values.len() as f64;
    let rank = ((count / 2.0 - 0.98 * count.sqrt()) as usize).saturating_sub(1);
    [values[values.len() / 2], values[rank], values[values.len() - 1 - rank]]
}
