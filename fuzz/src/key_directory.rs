//! Round trips of Web Bot Auth's key directories, and their URLs against the `url` crate.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use saip_proto::Pattern;
use saip_proto::web_bot_auth::{DirectoryUrl, WebKey, read_directory, write_directory};
use serde_json::Value;
use url::Url;

use crate::signing::{NOW, key};

/// The input is a directory or its URL.
pub fn check(input: &[u8]) -> bool {
    directory(input) | location(&String::from_utf8_lossy(input))
}

fn directory(input: &[u8]) -> bool {
    let Ok(keys) = read_directory(input) else { return false };
    let set: Value = serde_json::from_slice(input.strip_prefix("\u{feff}".as_bytes()).unwrap_or(input)).unwrap();
    let all = set["keys"].as_array().map_or(std::slice::from_ref(&set), Vec::as_slice);
    let usable = all.iter().filter(|jwk| jwk.get("d").is_none() && jwk["use"] != "enc");
    assert!(keys.len() <= usable.count().min(32), "a private key or an encryption key is listed");
    for listed in keys {
        let written = write_directory(&listed.key, Some(NOW));
        let [again] = &read_directory(written.as_bytes()).unwrap()[..] else { panic!("{written} has no key") };
        assert_eq!((&again.key, &again.thumbprint, &again.lifetime), (&listed.key, &listed.thumbprint, &(0..=NOW)));
        // An operator pins a key by copying it from the directory. Only an Ed25519 key is checked further then.
        let jwk = serde_json::from_str::<Value>(&written).unwrap()["keys"][0].to_string();
        match jwk.parse::<WebKey>() {
            Ok(pinned) => assert_eq!(pinned, listed.key),
            Err(error) => assert!(matches!(listed.key, WebKey::Ed25519(_)), "{error}"),
        }
    }
    true
}

fn location(text: &str) -> bool {
    let Ok(url) = text.parse::<DirectoryUrl>() else { return false };
    let written = url.to_string();
    if written.len() <= 512 {
        assert_eq!(written.parse().as_ref(), Ok(&url), "{written}");
    }
    if let Ok(standard) = Url::parse(&written) {
        let sent = Url::parse(text).ok().filter(|sent| sent.host_str().is_some_and(|host| !host.ends_with('.')));
        assert!(sent.is_none_or(|sent| sent.origin() == standard.origin()), "{text} is read as {written}");
        assert_eq!(standard.port_or_known_default(), Some(url.port));
        let depth = |path: &str| path.split('?').next().unwrap().matches('/').count();
        assert!(depth(standard.path()) == depth(&url.target) || url.target.contains('\\'), "{written} is {standard}");
    }
    if url.is_well_known() && url.host.len() <= 253 {
        let pattern: Pattern = format!("{}.*.*", url.vendor()).parse().expect("a rule can name the vendor");
        assert_eq!(pattern.fields().vendor, url.vendor());
    }
    true
}

/// A directory with each kind of key, and some URLs.
pub fn seeds() -> Vec<String> {
    let public = key().public_key();
    let private =
        format!(r#"{{"kty":"OKP","crv":"Ed25519","x":"{public}","d":"{}"}}"#, URL_SAFE_NO_PAD.encode([7; 32]));
    vec![
        write_directory(&WebKey::Ed25519(public), Some(NOW)),
        write_directory(&WebKey::P256([[1; 32], [2; 32]]), None),
        write_directory(&WebKey::Rsa { n: vec![0xc5; 256], e: vec![1, 0, 1] }, None),
        format!(
            "\u{feff}{{\"keys\":[{private},{{\"kty\":\"OKP\",\"crv\":\"Ed25519\",\"x\":\"{public}\",\"use\":\"sig\",\"nbf\":1.7e12}}]}}"
        ),
        "https://Acme.Example.".into(),
        "https://[2001:db8::1]:8443/.well-known/http-message-signatures-directory?a".into(),
        "https://192.0.2.1:443/a/./b/../%7e%2f%?c=d#e".into(),
    ]
}
