//! Every back end beside `verify_strict` and ed25519-simd, in turns on one processor.
//!
//! A pass checks 1,024 signatures, from 64 keys unless it says otherwise. Each ratio is taken within one round.

#[expect(dead_code, reason = "it gives intervals")]
mod figures;
#[path = "figures/interval.rs"]
mod interval;

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Instant;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use figures::{bars, pin_to, text};
use interval::median;
use saip_ed25519::{Backend, Check, Verifier};

const SIGNATURES: usize = 1024;
const ROUNDS: usize = 41;
/// The default of `limits.key_table_mib`.
const BUDGET: usize = 64 << 20;
const MANY_KEYS: [usize; 3] = [1000, 10_000, 50_000];

struct Signed {
    key: VerifyingKey,
    message: Vec<u8>,
    signature: [u8; 64],
}

/// Runs one pass, and gives its nanoseconds.
type Pass<'a> = Box<dyn FnMut() -> f64 + 'a>;

fn main() {
    pin_to(0);
    let (all, other) = (&Vec::from_iter((0..SIGNATURES).map(|number| sign(number % 64, number))), message(SIGNATURES));
    let many = &Vec::from_iter((0..MANY_KEYS[2]).map(|number| sign(number, number)));
    let many =
        &Vec::from_iter(many.iter().map(|one| Check::known_key(one.key.as_bytes(), &one.message, &one.signature)));
    let checks = |is_forged: fn(usize) -> bool| -> Vec<_> {
        let message = |place| if is_forged(place) { &other } else { &all[place].message };
        all.iter()
            .enumerate()
            .map(|(place, one)| Check::known_key(one.key.as_bytes(), message(place), &one.signature))
            .collect()
    };
    let (honest, half_forged) = (checks(|_| false), checks(|place| place.count_ones() % 2 == 1));

    let strict = |one: &Signed| one.key.verify_strict(&one.message, &Signature::from_bytes(&one.signature)).is_ok();
    let mut passes = vec![("verify_strict".to_owned(), timed(move || assert!(all.iter().all(strict))))];
    for backend in Backend::ALL.iter().filter(|backend| backend.is_supported()) {
        for (name, budget, checks, size, valid) in [
            ("known key, 64 at a time", BUDGET, &honest, 64, SIGNATURES),
            ("the same, half forged", BUDGET, &half_forged, 64, SIGNATURES / 2),
            ("known key, one at a time", BUDGET, &honest, 1, SIGNATURES),
            ("one-time key, 64 at a time", 0, &honest, 64, SIGNATURES),
        ] {
            let verifier = Verifier::with_backend(budget, *backend);
            warm(&verifier, &honest, if budget == 0 { 1 } else { 40 });
            assert_eq!(verifier.backend(), *backend);
            let pass = move || {
                assert_eq!(checks.chunks(size).flat_map(|batch| verifier.verify(batch)).filter(|it| *it).count(), valid)
            };
            passes.push((format!("saip {backend}: {name}"), timed(pass)));
        }
        for keys in MANY_KEYS {
            let (verifier, next) = (Verifier::with_backend(BUDGET, *backend), std::cell::Cell::new(0));
            warm(&verifier, &many[..keys], (100_000 / keys).max(2));
            // Each pass goes on from where the last has ended, so no table is in a cache sooner than its turn allows.
            let pass = move || {
                let checks = (next.replace(next.get() + SIGNATURES)..next.get()).map(|place| many[place % keys]);
                assert!(Vec::from_iter(checks).chunks(64).flat_map(|batch| verifier.verify(batch)).all(|it| it));
            };
            passes.push((format!("saip {backend}: {keys} keys, 64 at a time"), timed(pass)));
        }
    }
    match std::env::var("SIMD_PEER") {
        Ok(program) => passes.extend(
            [("known key", b'k'), ("one-time key", b'n')]
                .map(|(name, order)| (format!("ed25519-simd: {name}"), peer(&program, all, order))),
        ),
        Err(_) => println!("ed25519-simd is left out: it needs AVX-512 IFMA, and `cargo xtask bench signatures`"),
    }

    let rounds: Vec<Vec<_>> = (0..ROUNDS).map(|_| passes.iter_mut().map(|(_, pass)| pass()).collect()).collect();
    let speed = |row: usize| median(rounds.iter().map(|round| round[0] / round[row]));
    println!("median (95% interval) of {ROUNDS} rounds\n{:44}{:26}speed against verify_strict", "", "µs for each");
    for (row, (name, _)) in passes.iter().enumerate() {
        let time = median(rounds.iter().map(|round| round[row] / 1e3 / SIGNATURES as f64));
        let forged =
            name.ends_with("forged").then(|| text(median(rounds.iter().map(|round| round[row] / round[row - 1]))));
        let forged = forged.map(|ratio| format!("; {ratio} of the honest time")).unwrap_or_default();
        println!("{name:44}{:26}{}{forged}", text(time), text(speed(row)));
    }
    bars(
        "signatures",
        "Speed against verify_strict",
        passes.iter().enumerate().map(|(row, (name, _))| (name.clone(), speed(row))),
    );
}

fn sign(signer: usize, number: usize) -> Signed {
    let signer = SigningKey::from_bytes(&std::array::from_fn(|place| signer.to_le_bytes()[place % 8]));
    Signed {
        key: signer.verifying_key(),
        signature: signer.sign(&message(number)).to_bytes(),
        message: message(number),
    }
}

/// Has the keys earn the tables that they will keep.
fn warm(verifier: &Verifier, checks: &[Check<'_>], times: usize) {
    (0..times).flat_map(|_| checks.chunks(64)).for_each(|batch| drop(verifier.verify(batch)));
}

fn message(number: usize) -> Vec<u8> {
    format!("id=acme.crawler.nyc-042;ts=1744200000;nonce={number:022};method=GET;path=/api/v1/data").into()
}

fn timed<'a>(work: impl Fn() + 'a) -> Pass<'a> {
    Box::new(move || {
        let start = Instant::now();
        work();
        start.elapsed().as_nanos() as f64
    })
}

/// It is a program of its own, because the flags that it needs would also change `verify_strict`.
fn peer(program: &str, all: &[Signed], order: u8) -> Pass<'static> {
    let mut child = Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut input, mut output) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    std::thread::spawn(move || child.wait());
    input.write_all(&[all.len(), all[0].message.len()].map(|size| (size as u16).to_le_bytes()).concat()).unwrap();
    all.iter()
        .for_each(|one| input.write_all(&[&one.key.as_bytes()[..], &one.signature, &one.message].concat()).unwrap());
    Box::new(move || {
        input.write_all(&[order]).unwrap();
        output.next().unwrap().unwrap().parse().unwrap()
    })
}
