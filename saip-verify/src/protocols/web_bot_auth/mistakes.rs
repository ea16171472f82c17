//! The mistakes of known signing libraries. Only `explain` looks for them, and none makes a signature valid.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use http::HeaderMap;
use num_bigint::BigUint;
use saip_proto::web_bot_auth::{Claim, WebKey};
use sha2::{Digest, Sha512};

use crate::batch::Signed;

const HASH_LEN: usize = 64;
const WHOLE_FIELD: &str = "for a component with `;key`, the signer has signed the whole field, as npm's web-bot-auth \
    0.1.3 does; sign only that member's value, or send Signature-Agent as a quoted URL and cover it without `;key`";
const EMPTY_QUERY: &str = "the signer has signed an empty \"@query\", as npm's web-bot-auth 0.1.3 does; without a query \
    its value is `?`, or cover \"@target-uri\" instead";

/// The mistakes with which the signature would verify.
pub fn behind(claim: &Claim, key: &WebKey, headers: &HeaderMap) -> Vec<String> {
    let (whole, empty) = (with_whole_fields(&claim.base, headers), with_empty_query(&claim.base));
    let both = with_empty_query(&whole);
    let bases: [(_, &[&str]); _] =
        [(&claim.base, &[]), (&whole, &[WHOLE_FIELD]), (&empty, &[EMPTY_QUERY]), (&both, &[WHOLE_FIELD, EMPTY_QUERY])];
    let explain = |(base, mistakes): (&String, &[&str])| {
        let salt = salt_len(key, base.as_bytes(), &claim.signature).filter(|len| *len != HASH_LEN).map(|len| {
            format!(
                "the RSA-PSS salt has {len} bytes, and rsa-pss-sha512 needs {HASH_LEN}; npm's http-message-signatures \
                 1.0.6 makes that mistake, so give it a signer that sets `saltLength: {HASH_LEN}`"
            )
        });
        (salt.is_some() || verifies(key, base.as_bytes(), &claim.signature))
            .then(|| mistakes.iter().map(ToString::to_string).chain(salt).collect())
    };
    bases.into_iter().find_map(explain).unwrap_or_default()
}

fn with_whole_fields(base: &str, headers: &HeaderMap) -> String {
    let whole = |line: &str| {
        let (component, _) = line.split_once(": ")?;
        let (name, _) = component.strip_prefix('"')?.split_once("\";key=")?;
        let lines = Vec::from_iter(headers.get_all(name).iter().filter_map(|line| line.to_str().ok()));
        Some(format!("{component}: {}", lines.join(", ")))
    };
    Vec::from_iter(base.lines().map(|line| whole(line).unwrap_or_else(|| line.into()))).join("\n")
}

fn with_empty_query(base: &str) -> String {
    base.replace("\"@query\": ?\n", "\"@query\": \n")
}

fn verifies(key: &WebKey, base: &[u8], signature: &[u8]) -> bool {
    match key {
        WebKey::Ed25519(key) => UnparsedPublicKey::new(&ED25519, key.as_bytes()).verify(base, signature).is_ok(),
        _ => Signed::by_web_key(key, base, signature).is_some(),
    }
}

/// The length of the salt, if this is a PSS signature of `base` with any (RFC 8017, section 9.1.2). aws-lc takes only
/// the one length.
fn salt_len(key: &WebKey, base: &[u8], signature: &[u8]) -> Option<usize> {
    let WebKey::Rsa { n, e } = key else { return None };
    let [modulus, exponent, signature] = [&n[..], e, signature].map(BigUint::from_bytes_be);
    let bits = usize::try_from(modulus.bits().checked_sub(1)?).ok()?;
    let mut encoded = signature.modpow(&exponent, &modulus).to_bytes_le();
    encoded.resize(bits.div_ceil(8), 0);
    encoded.reverse();
    let (masked, hash) = encoded.strip_suffix(&[0xbc])?.split_last_chunk::<HASH_LEN>()?;
    let mask = (0_u32..).flat_map(|block| Sha512::digest([&hash[..], &block.to_be_bytes()].concat()));
    let mut block = Vec::from_iter(masked.iter().zip(mask).map(|(byte, mask)| byte ^ mask));
    *block.first_mut()? &= 0xff >> (encoded.len() * 8 - bits);
    let salt = block[block.iter().position(|byte| *byte != 0)?..].strip_prefix(&[1])?;
    (Sha512::digest([&[0; 8], &Sha512::digest(base)[..], salt].concat())[..] == hash[..]).then_some(salt.len())
}
