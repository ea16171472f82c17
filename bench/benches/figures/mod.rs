//! Medians and their spread, printed and plotted.

use std::path::PathBuf;

use saip_bench::plot::{self, Bar, number};

/// The median, the least and the most.
pub fn spread(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    [values[values.len() / 2], values[0], values[values.len() - 1]]
}

pub fn text([median, least, most]: [f64; 3]) -> String {
    format!("{} ({} to {})", number(median), number(least), number(most))
}

/// Where the plot of this name goes.
pub fn path(name: &str) -> PathBuf {
    let folder = PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/../target/plots"));
    std::fs::create_dir_all(&folder).unwrap();
    folder.join(name).with_extension("svg")
}

pub fn bars(name: &str, title: &str, rows: impl IntoIterator<Item = (String, [f64; 3])>) {
    let bar = |(name, values): (String, _)| Bar { is_ours: name.starts_with("saip"), name, values };
    plot::bars(&path(name), title, &rows.into_iter().map(bar).collect::<Vec<_>>()).unwrap();
}

pub fn pin_to(processor: usize) {
    let mut set = rustix::thread::CpuSet::new();
    set.set(processor);
    rustix::thread::sched_setaffinity(None, &set).expect("this needs two processors");
}
