//! The kernel's memory for the maps, empty and with a million subjects.

use saip_tests::agent::signed;
use saip_tests::site::Site;

const SUBJECTS: u64 = 1_000_000;

fn main() {
    let [empty, full] = [0, SUBJECTS].map(|subjects| {
        let rules: String =
            (0..subjects).map(|number| format!("{{subject='acme.example.t.n{number}',action='block'}},")).collect();
        let site =
            Site::start(&format!("kernel.interfaces = ['eth0']\nkernel.answers_per_second = 0\nrule = [{rules}]"));
        assert_eq!(site.edge.count("/kernel/subjects"), subjects);
        let is_served = |number| site.edge.client().try_ask(signed(&format!("acme.example.t.n{number}"))).is_ok();
        assert_eq!([SUBJECTS - 1, SUBJECTS].map(is_served), [subjects == 0, true]);
        let mebibytes = |map: &serde_json::Value| map["bytes_memlock"].as_f64().unwrap() / f64::from(1 << 20);
        let blocks = mebibytes(&site.map("BLOCK")) + mebibytes(&site.map("MORE_BLOCKS"));
        [blocks, mebibytes(&site.map("FLOWS")), site.maps().iter().map(mebibytes).sum()]
    });
    for (place, name) in ["BLOCK and MORE_BLOCKS", "FLOWS", "all maps"].into_iter().enumerate() {
        let (empty, full) = (empty[place], full[place]);
        println!(
            "{name}: {empty:.2} MiB with no rules and {full:.2} MiB with {SUBJECTS}, a ratio of {:.4}",
            empty / full
        );
    }
}
