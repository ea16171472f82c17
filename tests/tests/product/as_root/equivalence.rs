//! Promise 3: the same generated traffic, with the kernel programs on and off.

use std::collections::BTreeSet;
use std::thread::scope;

use saip_tests::agent::{Signing, get, key};
use saip_tests::client::Client;
use saip_tests::edge::TLS;
use saip_tests::namespace::{CLIENT, CLIENT_V6};
use saip_tests::site::Site;

use super::XDP;

const CALLERS: usize = 32;
const RULES: &str = "kernel.answers_per_second = 2
    vendors.acme = 'acme.example'
    classes.unverified = '1000/s'
    rule = [
        { subject = 'acme.bad.*', action = 'block' },
        { subject = 'acme.bad.pardoned', action = 'allow' },
        { subject = 'acme.slow.*', action = 'throttle', rate = '2/day', per = 'instance' },
    ]\n";

/// One caller's requests, each cut into the pieces that it is written in.
fn script(caller: usize) -> Vec<Vec<Vec<u8>>> {
    let mut random = fastrand::Rng::with_seed(caller as u64);
    let slow = format!("acme.example.slow.n{caller}");
    let ids = ["acme.example.good.x", "acme.bad.x", "acme.example.bad.y", "acme.bad.pardoned", &slow, &slow];
    let (mut id, mut requests) = (ids[0], Vec::<String>::new());
    for _ in 0..10 {
        if random.bool() {
            id = random.choice(ids).unwrap();
        }
        let body = Signing::by(ids[1]).request();
        requests.push(match random.u8(0..10) {
            0 => get("/", ""),
            1 => Signing { key: key(9), ..Signing::by(id) }.request(),
            2 if !requests.is_empty() => random.choice(&requests).unwrap().clone(),
            3 => {
                Signing { method: "PUT", ..Signing::by(id) }
                    .request_with(&format!("Content-Length: {}\r\n", body.len()))
                    + &body
            }
            _ => Signing::by(id).request(),
        });
    }
    let cut = |request: String| {
        let head_len = request.find("\r\n\r\n").unwrap() + 4;
        let place = random.choice([request.len(), request.len(), head_len, 70.min(head_len)]).unwrap();
        [&request[..place], &request[place..]].map(Vec::from).into()
    };
    requests.into_iter().map(cut).collect()
}

/// The numbers of a caller's requests that were served. A request that is lost on a connection that
/// has been used before is sent once more on a new one, as HTTP clients do.
fn served(site: &Site, caller: usize, script: &[Vec<Vec<u8>>]) -> Vec<(usize, usize)> {
    let mut kept: Option<Client> = None;
    let mut is_served = |pieces: &[Vec<u8>]| loop {
        let is_new = kept.is_none();
        let client = kept.get_or_insert_with(|| site.client([CLIENT, CLIENT_V6][caller % 2]));
        match pieces.iter().try_for_each(|piece| client.write(piece)).and_then(|()| client.reply()) {
            Ok(reply) => return reply.status == 200,
            Err(_) => kept = None,
        }
        if is_new {
            return false;
        }
    };
    (0..script.len()).filter(|number| is_served(&script[*number])).map(|number| (caller, number)).collect()
}

#[test]
fn the_same_requests_are_served_with_the_kernel_on_and_off() {
    let scripts: Vec<_> = (0..CALLERS).map(script).collect();
    for transport in ["", TLS] {
        let [on, off] = ["require", "off"].map(|mode| {
            let site = &Site::start(&format!("{XDP}{transport}kernel.mode = '{mode}'\n{RULES}"));
            let served: BTreeSet<_> = scope(|scope| {
                let callers = scripts
                    .iter()
                    .enumerate()
                    .map(|(caller, script)| scope.spawn(move || served(site, caller, script)));
                callers.collect::<Vec<_>>().into_iter().flat_map(|caller| caller.join().unwrap()).collect()
            });
            assert!(mode == "off" || site.dropped()[0] > 0);
            served
        });
        assert_eq!(on.symmetric_difference(&off).collect::<Vec<_>>(), Vec::<&(usize, usize)>::new());
        assert!((CALLERS * 3..CALLERS * 9).contains(&on.len()), "{}", on.len());
    }
}
