//! The kernel's memory for the BLOCK map, empty and with a million subjects.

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
        site.map("BLOCK")["bytes_memlock"].as_f64().unwrap() / f64::from(1 << 20)
    });
    println!(
        "the BLOCK map takes {empty:.0} MiB empty and {full:.0} MiB with {SUBJECTS} subjects, a ratio of {:.2}",
        empty / full
    );
}
