//! What the page shows, given the visits that were recorded.

mod counting;
mod reading;
mod time;
mod visitor_text;
mod visits;
