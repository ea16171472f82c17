//! Certificates and keys in the forms in which people have them.

use std::fs;

use saip_tests::client::connect;
use saip_tests::edge::{Setup, TLS};
use saip_tests::process::{PATIENCE, built, run, system};
use saip_tests::{origin, tls};

use crate::assert_holds;

fn check(setup: &Setup) -> Result<String, String> {
    run(std::process::Command::new(built("saip-edge")).args(["check", "--config"]).arg(setup.path("edge.toml")))
}

#[test]
fn a_chain_is_served_whole_however_its_files_were_joined() {
    let issuer = rcgen::generate_simple_self_signed(["issuer.example".into()]).unwrap().cert;
    let (first, second) = (tls::IDENTITY.cert.pem(), issuer.pem());
    let whole = format!("{first}{second}");
    for chain in [
        format!("{}{second}", first.trim_end()),
        format!("\u{feff}{first}\u{feff}{second}"),
        format!("subject=CN = localhost\n{}# ------- the issuer\n{second}", first.trim_end()),
        whole.replace('\n', "\r"),
        whole.replace('\n', " "),
    ] {
        let setup = Setup::new(&origin::echo(), TLS);
        fs::write(setup.path("tls.crt"), &chain).unwrap();
        let edge = setup.start();
        let mut session = rustls::ClientConnection::new(tls::client("http/1.1"), tls::name()).unwrap();
        session.complete_io(&mut connect(None, edge.address, PATIENCE).unwrap()).unwrap();
        assert_eq!(session.peer_certificates().unwrap(), [tls::IDENTITY.cert.der().clone(), issuer.der().clone()]);
    }
}

#[test]
fn a_chain_that_has_lost_a_line_is_refused() {
    let (setup, whole) = (Setup::new(&origin::echo(), TLS), tls::IDENTITY.cert.pem());
    fs::write(setup.path("tls.crt"), format!("{whole}{}", whole.split_once('\n').unwrap().1)).unwrap();
    assert_holds(&check(&setup).unwrap_err(), "tls.crt has 1 BEGIN lines and 2 END lines");
}

#[test]
fn a_binary_file_is_named_with_a_command_that_converts_it() {
    for (file, making, form) in [
        ("tls.crt", "x509 -in tls.crt -outform der", "a certificate in DER"),
        ("tls.crt", "crl2pkcs7 -nocrl -certfile tls.crt -outform der", "a PKCS #7 bundle"),
        ("tls.crt", "pkcs12 -export -in tls.crt -inkey tls.key -passout pass:", "a PKCS #12 bundle"),
        ("tls.key", "pkey -in tls.key -outform der", "a private key in DER"),
    ] {
        let setup = Setup::new(&origin::echo(), TLS);
        let openssl = |words: &str| {
            run(system("openssl", words).args(["-out", "made"]).current_dir(setup.folder.path())).unwrap();
            fs::rename(setup.path("made"), setup.path(file)).unwrap();
        };
        openssl(making);
        let error = check(&setup).unwrap_err();
        assert_holds(&error, &format!("{file} is {form}"));
        let advice = error.split('`').nth(1).unwrap().replace("openssl ", "").replace("FILE", file);
        openssl(&advice.replace("-nodes", "-nodes -passin pass:"));
        check(&setup).unwrap();
    }
}
