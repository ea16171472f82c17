//! Certificates as `openssl` makes them, of upstreams and of clients, and TLS that ends at a proxy in front.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ServerConfig, ServerConnection, SupportedProtocolVersion};
use saip_tests::agent::anonymous;
use saip_tests::edge::{Edge, Setup};
use saip_tests::nginx::Nginx;
use saip_tests::origin;
use saip_tests::process::{Process, free_address, run, system, wait_until};

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// Runs each command in the folder.
fn make(folder: &Path, commands: &[String]) {
    for (program, arguments) in commands.iter().filter_map(|command| command.split_once(' ')) {
        run(system(program, arguments).current_dir(folder)).unwrap();
    }
}

fn self_signed(name: &str, options: &str) -> String {
    format!("openssl req -x509 {NEW_KEY} -subj /CN=site -keyout {name}.key -out {name}.crt {options}")
}

#[test]
fn an_upstreams_own_certificate_is_trusted_if_it_is_in_date_and_not_for_another_name() {
    let folder = tempfile::tempdir().unwrap();
    let named = "-addext subjectAltName=IP:127.0.0.1";
    make(
        folder.path(),
        &[
            self_signed("bare", ""),
            self_signed("named", named),
            self_signed("other", "-addext subjectAltName=DNS:other.example"),
            format!("faketime 2020-01-01 {}", self_signed("expired", named)),
            self_signed(
                "issued",
                &format!("{named} -CA bare.crt -CAkey bare.key -subj /CN=leaf -addext basicConstraints=CA:FALSE"),
            ),
        ],
    );
    for (shown, trusted, cause) in [
        ("bare", "bare", None),
        ("named", "named", None),
        ("issued", "bare", None),
        ("issued", "issued", None),
        ("other", "other", Some("not valid for name")),
        ("expired", "expired", Some("expired")),
        // It has the same subject, and another key.
        ("named", "bare", Some("invalid peer certificate")),
    ] {
        let [shown, trusted] = [shown, trusted].map(|name| folder.path().join(name).display().to_string());
        let nginx =
            Nginx::start("ssl", &format!("ssl_certificate {shown}.crt; ssl_certificate_key {shown}.key; return 200;"));
        let edge =
            Edge::before(&format!("https://{}", nginx.address), &format!("listen.upstream_ca_file = '{trusted}.crt'"));
        assert_eq!(edge.ask(anonymous()).status, if cause.is_some() { 502 } else { 200 }, "{shown} by {trusted}");
        cause.map(|cause| edge.process.logged(cause));
    }
}

#[test]
fn an_upstreams_certificate_of_version_1_is_trusted_only_as_itself_and_with_its_key() {
    let folder = tempfile::tempdir().unwrap();
    let sign = |signer: &str, name: &str| format!("openssl x509 -req -in site.csr {signer} -out {name}.crt");
    make(
        folder.path(),
        &[
            self_signed("ca", ""),
            format!("openssl req -new {NEW_KEY} -subj /CN=site -keyout site.key -out site.csr"),
            sign("-signkey site.key", "own"),
            sign("-CA ca.crt -CAkey ca.key -set_serial 1", "issued"),
            format!("faketime 2020-01-01 {}", sign("-signkey site.key", "expired")),
        ],
    );
    let path = |name: &str| folder.path().join(name).display().to_string();
    crate::assert_holds(&run(system("openssl", "x509 -noout -text -in").arg(path("own.crt"))).unwrap(), "Version: 1");
    let edge_before =
        |url: &str, trusted: &str| Edge::before(url, &format!("listen.upstream_ca_file = '{}.crt'", path(trusted)));
    for (shown, trusted, version, cause) in [
        ("own", "own", "TLSv1.2", None),
        ("own", "own", "TLSv1.3", None),
        ("issued", "issued", "TLSv1.3", None),
        ("issued", "ca", "TLSv1.3", Some("put that certificate itself in upstream_ca_file")),
        ("expired", "expired", "TLSv1.3", Some("has expired")),
    ] {
        let files = format!("ssl_certificate {}.crt; ssl_certificate_key {};", path(shown), path("site.key"));
        let nginx = Nginx::start("ssl", &format!("{files} ssl_protocols {version}; return 200;"));
        let edge = edge_before(&format!("https://{}", nginx.address), trusted);
        assert_eq!(edge.ask(anonymous()).status, if cause.is_some() { 502 } else { 200 }, "{shown} by {trusted}");
        cause.map(|cause| edge.process.logged(cause));
    }
    for version in [&TLS12, &TLS13] {
        let edge = edge_before(&impostor(&path("own.crt"), &path("ca.key"), version), "own");
        assert_eq!(edge.ask(anonymous()).status, 502);
        edge.process.logged("BadSignature");
    }
}

/// Starts a server that shows a certificate, and signs with another key. Gives its URL.
fn impostor(certificate: &str, key: &str, version: &'static SupportedProtocolVersion) -> String {
    let provider = Arc::new(default_provider());
    let key = provider.key_provider.load_private_key(PrivateKeyDer::from_pem_file(key).unwrap()).unwrap();
    let identity = CertifiedKey::new(vec![CertificateDer::from_pem_file(certificate).unwrap()], key);
    let builder = ServerConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
    let config = builder.with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || ServerConnection::new(config.into()).unwrap().complete_io(&mut listener.accept()?.0));
    url
}

#[test]
fn a_client_certificate_that_cannot_be_read_counts_for_nothing() {
    let edge = Edge::start("listen.tls = { certificate = 'tls.crt', key = 'tls.key', client_ca_file = 'tls.crt' }");
    make(
        edge.setup.folder.path(),
        &[
            format!("openssl req -new {NEW_KEY} -subj /CN=bot -keyout first.key -out first.csr"),
            "openssl x509 -req -in first.csr -signkey first.key -out first.crt".into(),
            self_signed("critical", "-addext 1.2.3.4=critical,ASN1:NULL"),
        ],
    );
    let text = run(system("openssl", "x509 -noout -text -in").arg(edge.setup.path("first.crt"))).unwrap();
    crate::assert_holds(&text, "Version: 1");
    for (name, version) in [("first", "1.2"), ("first", "1.3"), ("critical", "1.3")] {
        let options =
            format!("-sS --max-time 20 --noproxy * -k --tls-max {version} --cert {name}.crt --key {name}.key");
        let account =
            run(system("curl", &options).current_dir(&edge.setup.folder).arg(format!("https://{}/", edge.address)));
        crate::assert_holds(&account.unwrap(), r#""saip-result":"anonymous""#);
    }
}

#[test]
fn tls_that_haproxy_tells_of_in_its_proxy_header_counts_as_https() {
    let settings = "listen.trusted_proxies = ['127.0.0.1/32']\npath = [{ path = '/', class = 3 }]";
    let edge = Setup::new(&origin::echo(), settings).start();
    let pem = ["tls.crt", "tls.key"].map(|name| std::fs::read_to_string(edge.setup.path(name)).unwrap());
    std::fs::write(edge.setup.path("both.pem"), pem.concat()).unwrap();
    let (secure, plain) = (free_address(), free_address());
    let config = format!(
        "listen site\n mode tcp\n bind {secure} ssl crt both.pem\n bind {plain}\n server edge {} send-proxy-v2-ssl\n",
        edge.address
    );
    std::fs::write(edge.setup.path("haproxy.cfg"), config).unwrap();
    let _haproxy = Process::start(system("haproxy", "-db -n 100 -f haproxy.cfg").current_dir(&edge.setup.folder));
    wait_until("HAProxy to listen", || TcpStream::connect(plain).is_ok() && TcpStream::connect(secure).is_ok());
    for (address, scheme) in [(secure, "https"), (plain, "http")] {
        let mut client = saip_tests::client::Client::over(TcpStream::connect(address).unwrap(), scheme == "https");
        let reply = client.ask(saip_tests::agent::signed(saip_tests::agent::GOOD));
        assert_eq!((reply.verdict(), reply.upstream("x-forwarded-proto")), ("200 pass".into(), scheme.into()));
    }
}
