//! What honest agents keep of their throughput while a blocked id floods the server.

use std::time::Duration;

use saip_bench::load::Load;
use saip_bench::traffic::{Kind, Traffic};

use crate::figures::{bars, spread, text};
use crate::rounds::{RUN, STOCK, closed_loop, in_rounds, rounds, warmed};
use crate::servers::{EDGE_WITH_XDP, HAPROXY, Hooks, Server};
use crate::stage::{KEYS, OTHER_CLIENT, Stage};

/// The flood runs this long before and after the honest agents are measured.
const MARGIN: Duration = Duration::from_millis(700);

pub fn run(stage: &Stage) {
    let sign_flood = || stage.sign(Kind::Blocked, 1, 1024);
    let sign = || [stage.sign(Kind::Honest, KEYS, STOCK), sign_flood()];
    // Pipelining makes the flood cheaper to send than to refuse, as a flood from many machines is.
    let flood = |timeout| Load {
        connections: 256,
        pipeline: 8,
        repeats: true,
        duration: RUN + 2 * MARGIN,
        timeout,
        ..Load::default()
    };
    let floods = [("patient", flood(Duration::from_secs(1))), ("hasty", flood(Duration::from_millis(100)))];
    let rows = [
        (EDGE_WITH_XDP, None),
        (EDGE_WITH_XDP, Some(OTHER_CLIENT.parse::<std::net::IpAddr>().unwrap().into())),
        (Server::Edge(Hooks::None), None),
        (HAPROXY, None),
        (Server::HaProxy { drops_silently: true }, None),
        (Server::Nginx, None),
    ];
    {
        let _running = warmed(HAPROXY, stage);
        let alone = stage.measure(&stage.target, &sign_flood(), floods[0].1);
        println!(
            "alone, the flood gets {:.0} refusals a second from HAProxy, which is {:.0}% busy",
            alone.only().answers_per_second,
            100.0 * alone.busy[0]
        );
    }

    let honest_rate = |server, [honest, blocked]: &[Traffic; 2], flood: Option<Load>| {
        let _running = warmed(server, stage);
        std::thread::scope(|scope| {
            if let Some(flood) = flood {
                scope.spawn(move || {
                    assert!(!stage.measure(&stage.target, blocked, flood).only().outcomes.contains_key("200"))
                });
                std::thread::sleep(MARGIN);
            }
            stage.measure(&stage.target, honest, closed_loop()).served().answers_per_second
        })
    };
    // The calm run comes between the two floods.
    let kept = |(server, source), traffic: &[Traffic; 2]| {
        let [patient, calm, hasty] = [Some(floods[0].1), None, Some(floods[1].1)]
            .map(|flood| honest_rate(server, traffic, flood.map(|it| Load { source, ..it })));
        [patient, hasty].map(|rate| 100.0 * rate / calm)
    };
    let rounds = in_rounds(rounds(), sign, |traffic| rows.map(|row| kept(row, traffic)));
    println!("{:38}{:30}% kept under the hasty one", "", "% kept under the patient flood");
    let name =
        |(server, source): (Server, Option<_>)| format!("{}{}", server.name(), source.map_or("", |_| ", own address"));
    let figure = |row: usize, flood: usize| spread(rounds.iter().map(|round| round[row][flood]));
    for (row, entry) in rows.into_iter().enumerate() {
        println!("{:38}{:30}{}", name(entry), text(figure(row, 0)), text(figure(row, 1)));
    }
    let plotted = (0..2).flat_map(|flood| {
        (0..rows.len()).map(move |row| (format!("{}: {}", name(rows[row]), floods[flood].0), figure(row, flood)))
    });
    bars("flood", "Honest throughput kept under a flood, in %", plotted);
}
