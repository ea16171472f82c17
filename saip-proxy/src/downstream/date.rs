//! The `Date` of an answer that has none.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderValue, header};

thread_local! {
    /// A second, and how it is written.
    static LAST: RefCell<Option<(u64, HeaderValue)>> = const { RefCell::new(None) };
}

pub fn ensure(headers: &mut HeaderMap) {
    if !headers.contains_key(header::DATE) {
        let _ = headers.try_insert(header::DATE, now());
    }
}

fn now() -> HeaderValue {
    let time = SystemTime::now().max(UNIX_EPOCH);
    let second = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|last| {
        last.take_if(|(written, _)| *written != second);
        let write = || (second, httpdate::fmt_http_date(time).try_into().expect("a date is a header value"));
        last.get_or_insert_with(write).1.clone()
    })
}
