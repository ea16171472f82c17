//! Key files in every form and encoding. Their readers agree with each other, and with what the writers write.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use saip_proto::web_bot_auth::WebKey;
use saip_proto::{KeyError, KeyFile, PrivateKey, PublicKey, Record, SecretFile, Usage, decode_text};

use crate::dns_record::can_be_written;
use crate::signing::{id, key};

/// The input is a file.
pub fn check(input: &[u8]) -> bool {
    let Ok(text) = decode_text(input) else { return false };
    assert!(!text.contains('\r'));
    if !text.contains('\0') && !text.starts_with('\u{feff}') {
        assert_eq!(decode_text(&utf16(&text.replace('\n', "\r\n"))).as_ref(), Ok(&text));
    }
    keys(&text) | secret(&text)
}

fn keys(text: &str) -> bool {
    let (public, private) = (text.parse::<PublicKey>(), text.parse::<PrivateKey>());
    match (&public, &private) {
        // Only 32 bare bytes do not say which half of a pair they are.
        (Ok(_), Ok(_)) | (Err(KeyError::NotAPoint), Ok(_)) => {
            assert_eq!(text.split_whitespace().collect::<String>().trim_end_matches('=').len(), 43);
        }
        (Ok(_) | Err(KeyError::NotAPoint), Err(error)) => assert_eq!(*error, KeyError::Public),
        (Err(error), Ok(_) | Err(KeyError::Encrypted)) => assert_eq!(*error, KeyError::Private),
        (Err(one), Err(other)) => assert_eq!(one, other),
    }
    if let Ok(public) = public {
        assert!(public.is_usable());
        assert_eq!(public.to_string().parse(), Ok(public));
        assert_eq!(text.parse(), Ok(WebKey::Ed25519(public)));
    }
    if let Ok(file) = text.parse::<KeyFile>() {
        assert_eq!(Ok(file.key().public_key()), private.as_ref().map(PrivateKey::public_key));
        rewrite(&file);
    }
    public.is_ok() || private.is_ok()
}

fn rewrite(file: &KeyFile) {
    if !can_be_written(file.record()) {
        return;
    }
    let id = file.id().unwrap_or(id());
    let again: KeyFile = if *file.usage() == Usage::Saip {
        let again: KeyFile = KeyFile::write_with(file.key(), id, file.record()).parse().unwrap();
        assert_eq!(again.record(), file.record());
        again
    } else {
        KeyFile::write_for(file.key(), id, file.usage()).parse().unwrap()
    };
    assert_eq!(
        (again.key().public_key(), again.id(), again.usage()),
        (file.key().public_key(), Some(id), file.usage())
    );
}

fn secret(text: &str) -> bool {
    let Ok(file) = text.parse::<SecretFile>() else { return false };
    let (id, is_rolling) = (file.id().unwrap_or(id()), file.is_rolling.unwrap_or_default());
    let again: SecretFile = SecretFile::write(&[5; 32], id, is_rolling, file.version.as_ref()).parse().unwrap();
    assert_eq!((again.id(), again.is_rolling, &again.version), (Some(id), Some(is_rolling), &file.version));
    true
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// One key in each form.
pub fn seeds() -> Vec<Vec<u8>> {
    let (key, seed) = (key(), [7; 32]);
    let public = *key.public_key().as_bytes();
    let pem =
        |label, bytes: &[u8]| format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", STANDARD.encode(bytes));
    let strings = |all: &[&[u8]]| -> Vec<u8> {
        all.iter().flat_map(|bytes| [&(bytes.len() as u32).to_be_bytes(), *bytes].concat()).collect()
    };
    let ssh_public = strings(&[b"ssh-ed25519", &public]);
    let ssh_secret = [&[0; 8], &ssh_public[..], &strings(&[&[seed, public].concat(), b""]), &[1, 2, 3, 4, 5]].concat();
    let ssh_private = [
        &b"openssh-key-v1\0"[..],
        &strings(&[b"none", b"none", b""]),
        &[0, 0, 0, 1],
        &strings(&[&ssh_public, &ssh_secret]),
    ];
    let record = Record::parse(format!("v=saip1; pk={}; kv=v2; aloi-rate=1/s", key.public_key()).as_bytes());
    let texts = [
        key.public_key().to_string(),
        URL_SAFE_NO_PAD.encode([seed, public].concat()),
        pem("PUBLIC KEY", &[&b"0*0\x05\x06\x03+ep\x03!\x00"[..], &public].concat()),
        pem("PRIVATE KEY", &[&b"0.\x02\x01\x000\x05\x06\x03+ep\x04\"\x04 "[..], &seed].concat()),
        pem("OPENSSH PRIVATE KEY", &ssh_private.concat()),
        format!("ssh-ed25519 {} crawler", STANDARD.encode(&ssh_public)),
        format!(r#"{{"kty":"OKP","crv":"Ed25519","x":"{}"}}"#, key.public_key()),
        KeyFile::write_with(&key, id(), &record.unwrap().unwrap()).to_string(),
        KeyFile::write_for(&key, id(), &Usage::ApertoId).to_string(),
        KeyFile::write_for(&key, id(), &Usage::WebBotAuth(Some("https://acme.example".into()))).to_string(),
        SecretFile::write(&[5; 32], id(), true, Some(&"v2".parse().unwrap())).to_string(),
    ];
    texts.map(String::into_bytes).into_iter().chain([utf16(&KeyFile::write(&key, id()))]).collect()
}
