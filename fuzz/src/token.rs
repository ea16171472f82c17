//! Round trips of delegation tokens, and their paths against a plain glob matcher.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use saip_proto::{Delegate, Delegation, PathReadings, SigningKey, Token, TokenError};

use crate::reference::{binary, glob, glob_matches, globs};
use crate::signing::{HashKey, NOW, key};

/// The input is a token or its decoded payload, then perhaps a zero byte and a request target.
pub fn check(input: &[u8]) -> bool {
    let mut parts = input.splitn(2, |byte| *byte == 0);
    let (text, target) = (parts.next().unwrap(), String::from_utf8_lossy(parts.next().unwrap_or(b"/")));
    // Coverage cannot guide a fuzzer through base64.
    let encoded = [text, &[0; 64]].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
    token(text, &target) | token(encoded.as_bytes(), &target)
}

fn token(text: &[u8], target: &str) -> bool {
    let Ok(token) = Token::parse(text) else { return false };
    let parts: Vec<_> = text.split(|byte| *byte == b'.').map(|part| binary(part).unwrap()).collect();
    assert_eq!(parts, [token.payload(), token.signature()]);
    assert_eq!(token.to_string().parse().as_ref(), Ok(&token));

    let delegation = token.delegation();
    match delegation.sign(&HashKey) {
        Ok(signed) => {
            assert_eq!(signed.delegation(), delegation, "the vendor signs something else than it was asked to");
            assert_eq!(*signed.signature(), HashKey.sign(signed.payload()));
        }
        // The signer's spelling can be a little longer.
        Err(TokenError::Form) if text.len() > 3000 => {}
        Err(error) => panic!("{delegation:?} cannot be signed: {error}"),
    }
    if target.len() <= 256 {
        let is_listed = |path: &Vec<u8>| globs(&delegation.paths).any(|it| glob_matches(&glob(it), path));
        assert_eq!(token.covers(target), PathReadings::of(target).all().is_some_and(|all| all.iter().all(is_listed)));
    }
    true
}

/// A token for each kind of delegate, encoded and not.
pub fn seeds() -> Vec<Vec<u8>> {
    let delegates = [
        (Delegate::Key(key().public_key()), "acme.example.crawler.*"),
        (Delegate::Network("2001:db8::/32".parse().unwrap()), "acme.*"),
        (Delegate::Asn(64_500), "https://acme.example/Keys.web-bot-auth.*"),
    ];
    let forms = |(delegate, subject): (Delegate, &str)| {
        let (subject, paths) = (subject.parse().unwrap(), "/a/*, /*.%68tml,/b*c*d".into());
        let token = Delegation { delegate, from: NOW, until: NOW + 60, subject, paths }.sign(&key()).unwrap();
        [token.to_string().into(), [token.payload(), b"\0/a/b/../%63;d?e"].concat()]
    };
    delegates.into_iter().flat_map(forms).collect()
}
