//! Certificates and keys in the forms in which people have them.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use saip_tests::client::connect;
use saip_tests::edge::{Setup, TLS};
use saip_tests::process::{PATIENCE, run, system};
use saip_tests::{origin, tls};

use crate::assert_holds;
use crate::commands::shell;

/// With its warnings.
fn check(setup: &Setup) -> Result<String, String> {
    shell(setup, "saip-edge check --config edge.toml 2>said; status=$?; cat said; cat said >&2; exit $status")
}

/// A certificate for the rig's key, valid between these numbers of days from now.
fn dated(from: i64, until: i64) -> String {
    let now = rcgen::date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed().unwrap();
    let span = |days: i64| Duration::from_hours(24 * days.unsigned_abs());
    let day = |days: i64| if days < 0 { now - span(days) } else { now + span(days) };
    let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    (params.not_before, params.not_after) = (day(from), day(until));
    params.self_signed(&tls::IDENTITY.signing_key).unwrap().pem()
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
    assert_holds(&check(&setup).unwrap_err(), "tls.crt: it has 1 BEGIN lines and 2 END lines");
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
        assert_holds(&error, &format!("{file}: this is {form}"));
        let advice = error.split('`').nth(1).unwrap().replace("openssl ", "").replace("FILE", file);
        openssl(&advice.replace("-nodes", "-nodes -passin pass:"));
        check(&setup).unwrap();
    }
}

#[test]
fn check_names_a_certificate_that_is_out_of_date_or_overdue_for_renewal() {
    let setup = Setup::new(&origin::echo(), &format!("{TLS}web_bot_auth.hosts = ['site.example']"));
    for (chain, warning) in [
        (dated(-90, -1), Some("certificate 1 in tls.crt expired on 20")),
        (dated(1, 90), Some("certificate 1 in tls.crt is not valid until 20")),
        (dated(-85, 5), Some("certificate 1 in tls.crt expires on 20")),
        (dated(-1, 89) + &dated(-900, -1), Some("certificate 2 in tls.crt expired on 20")),
        (dated(-1, 5), None),
        (dated(-1, 20_000), None),
    ] {
        fs::write(setup.path("tls.crt"), chain).unwrap();
        let said = check(&setup).unwrap();
        assert_holds(&said, warning.unwrap_or("the configuration is valid\n"));
    }
}

#[test]
fn check_names_a_ca_file_only_if_all_of_it_has_expired() {
    let setup = Setup::new("https://127.0.0.1:9", "listen.upstream_ca_file = 'ca.crt'");
    fs::write(setup.path("ca.crt"), dated(-90, -1)).unwrap();
    assert_holds(&check(&setup).unwrap(), "ca.crt expired on 20");
    fs::write(setup.path("ca.crt"), dated(-90, -1) + &dated(-1, 90)).unwrap();
    assert_holds(&check(&setup).unwrap(), "the configuration is valid\n");
}

/// A certificate for the rig's key without its version and its extensions, which recent OpenSSL cannot be made to write.
fn version_1() -> Vec<u8> {
    let mut params = rcgen::CertificateParams::default();
    params.serial_number = Some(1.into());
    let mut der = params.self_signed(&tls::IDENTITY.signing_key).unwrap().der().to_vec();
    let version = der.windows(5).position(|field| field == [0xa0, 3, 2, 1, 2]).unwrap();
    // A longer serial number fills the place of the version, so that no length changes.
    der[version..version + 8].copy_from_slice(&[2, 6, 1, 1, 1, 1, 1, 1]);
    der
}

#[test]
fn a_version_1_certificate_is_served_with_a_warning_and_only_with_its_own_key() {
    let setup = Setup::new(&origin::echo(), TLS);
    fs::write(setup.path("tls.der"), version_1()).unwrap();
    assert_holds(&shell(&setup, "openssl x509 -inform der -in tls.der -text | tee tls.crt").unwrap(), "Version: 1 ");
    assert_holds(&check(&setup).unwrap(), "tls.crt is a version 1 certificate");
    let edge = setup.start();
    assert_holds(&shell(&edge.setup, &format!("curl -sSik https://{}/", edge.address)).unwrap(), " 200");
    fs::write(edge.setup.path("tls.key"), rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    assert_holds(&check(&edge.setup).unwrap_err(), "tls.key does not fit tls.crt");
}

#[test]
fn a_pem_file_that_holds_the_wrong_thing_is_named_for_what_it_holds() {
    let issuer = rcgen::generate_simple_self_signed(["issuer.example".into()]).unwrap().cert.pem();
    for (making, file, cause) in [
        ("openssl req -new -key tls.key -subj /CN=a", "tls.crt", "a request for a certificate"),
        ("openssl crl2pkcs7 -nocrl -certfile tls.crt", "tls.crt", "a PKCS #7 bundle"),
        (&format!("echo '{issuer}' | cat - tls.crt"), "tls.crt", "the key belongs to certificate 2"),
        ("true", "tls.crt", "it is empty"),
        ("sed 3d tls.crt", "tls.crt", "the first certificate in tls.crt is damaged"),
        ("openssl pkey -in tls.key -aes128 -passout pass:secret", "tls.key", "it has a passphrase"),
        ("openssl ec -in tls.key -aes128 -passout pass:secret", "tls.key", "it has a passphrase"),
        ("openssl pkey -in tls.key -pubout", "tls.key", "it is a public key"),
        ("openssl ecparam -genkey -name secp256k1", "tls.key", "ECDSA on P-256"),
    ] {
        let setup = Setup::new(&origin::echo(), TLS);
        shell(&setup, &format!("{making} >made && mv made {file}")).unwrap();
        assert_holds(&check(&setup).unwrap_err(), cause);
    }
}

#[test]
fn the_agent_trusts_each_certificate_of_a_ca_file_that_was_joined_without_a_line_ending() {
    let edge = Setup::new(&origin::echo(), TLS).start();
    let other = rcgen::generate_simple_self_signed(["other.example".into()]).unwrap().cert.pem();
    fs::write(edge.setup.path("ca.crt"), format!("{}{}", other.trim_end(), tls::IDENTITY.cert.pem())).unwrap();
    let line = format!(
        "saip keygen --id a.b.c --out key && saip request --key key --pk --ca-file ca.crt https://{}/",
        edge.address
    );
    assert_holds(&shell(&edge.setup, &line).unwrap(), "self_asserted");
}
