//! Tells aya that the map layouts are plain bytes.
#![expect(unsafe_code, reason = "`aya::Pod` is an unsafe trait")]

use crate::connections::{BucketKey, ShutOutEntry};
use crate::maps::{
    BlockEntry, DropBatch, Flow, FlowKey, HookCounters, PortAndAddress, Settings, Switches, ThrottleEntry,
};
use crate::subject::SubjectKey;

macro_rules! plain_bytes {
    ($($layout:ty),*) => {$(
        // SAFETY: each is `repr(C)` and holds only integers, with no padding between or after them.
        unsafe impl aya::Pod for $layout {}
    )*};
}

plain_bytes!(
    BucketKey,
    ShutOutEntry,
    BlockEntry,
    DropBatch,
    Flow,
    FlowKey,
    HookCounters,
    PortAndAddress,
    Settings,
    SubjectKey,
    Switches,
    ThrottleEntry
);
