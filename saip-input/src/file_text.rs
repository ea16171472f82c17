//! Reads a file that should be text, and names what it is if it is not.

use saip_proto::{TextError, decode_text};

/// The identifier of PBES2 (RFC 8018), with which an encrypted key begins.
const PBES2: [u8; 11] = [6, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 5, 13];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FileTextError {
    #[error("this is {form}, and not text; convert it with `{command}`")]
    Convertible { form: &'static str, command: &'static str },
    #[error("this is a binary file, and not text; a key or a secret in raw bytes needs `base64 FILE`")]
    Binary,
    #[error(transparent)]
    Encoding(#[from] TextError),
}

/// Like [`decode_text`], which would take every binary file for text in the wrong encoding.
pub fn file_text(bytes: &[u8]) -> Result<String, FileTextError> {
    if let Some(error) = known_form(bytes) {
        return Err(error);
    }
    let is_wide_text = matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, _, 0, ..]);
    let has_controls = || bytes.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
    decode_text(bytes)
        .map_err(|error| if !is_wide_text && has_controls() { FileTextError::Binary } else { error.into() })
}

fn known_form(bytes: &[u8]) -> Option<FileTextError> {
    let (form, command) = match bytes {
        [0x1f, 0x8b, 8, ..] => ("a gzip archive", "zcat FILE"),
        [b'P', b'K', 3, 4, ..] => ("a zip archive", "unzip FILE"),
        [0xfe, 0xed, 0xfe, 0xed, ..] => (
            "a Java keystore",
            "keytool -importkeystore -srckeystore FILE -destkeystore new.p12 && openssl pkcs12 -nodes -in new.p12",
        ),
        _ => match sequence_content(bytes)? {
            [2, 1, 3, ..] => ("a PKCS #12 bundle", "openssl pkcs12 -nodes -in FILE"),
            [2, 1, ..] => ("a private key in DER", "openssl pkey -inform der -in FILE"),
            [6, 9, ..] => ("a PKCS #7 bundle", "openssl pkcs7 -inform der -print_certs -in FILE"),
            outer => match sequence_content(outer)? {
                inner if inner.starts_with(&PBES2) => ("an encrypted key in DER", "openssl pkcs8 -inform der -in FILE"),
                [6, ..] => ("a public key in DER", "openssl pkey -pubin -inform der -in FILE"),
                [2 | 0xa0, ..] => ("a certificate in DER", "openssl x509 -inform der -in FILE"),
                _ => return None,
            },
        },
    };
    Some(FileTextError::Convertible { form, command })
}

/// What follows the tag and the length of a sequence in ASN.1.
fn sequence_content(bytes: &[u8]) -> Option<&[u8]> {
    match bytes {
        [0x30, length @ 0x80..=0x83, rest @ ..] => rest.get(usize::from(length & 3)..),
        [0x30, 0..=0x7f, rest @ ..] => Some(rest),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raw_bytes_are_told_from_text_in_another_encoding() {
        assert_eq!(file_text(b"\x9c\x01\xf3\x17"), Err(FileTextError::Binary));
        for bytes in [&b"caf\xe9\r\n"[..], b"\xff\xfe\0\0a\0\0\0"] {
            assert!(matches!(file_text(bytes), Err(FileTextError::Encoding(_))), "{bytes:?}");
        }
        assert_eq!(file_text(b"0000\n").as_deref(), Ok("0000\n"));
    }
}
