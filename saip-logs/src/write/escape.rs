//! Writes a visitor's text as printable ASCII.
//!
//! A limit counts the bytes written, so that escapes cannot multiply a line's size. A cut never splits an escape.

/// Escapes as nginx does, with `\xHH`.
pub fn nginx(mut text: &[u8], limit: usize, into: &mut Vec<u8>) {
    let end = into.len() + limit;
    while let [byte, rest @ ..] = copy_plain(text, end, into)
        && into.len() + 4 <= end
    {
        let [high, low] = hex(*byte);
        into.extend_from_slice(&[b'\\', b'x', high, low]);
        text = rest;
    }
}

/// Escapes for a JSON string. Bytes that are not UTF-8 become U+FFFD.
pub fn json(mut text: &[u8], limit: usize, into: &mut Vec<u8>) {
    let end = into.len() + limit;
    loop {
        text = copy_plain(text, end, into);
        if text.is_empty() {
            return;
        }
        let Some(chunk) = text[..text.len().min(4)].utf8_chunks().next() else { return };
        let (character, len) = match chunk.valid().chars().next() {
            Some(character) => (character, character.len_utf8()),
            None => (char::REPLACEMENT_CHARACTER, chunk.invalid().len()),
        };
        let before = into.len();
        json_character(character, into);
        if into.len() > end {
            return into.truncate(before);
        }
        text = &text[len..];
    }
}

fn json_character(character: char, into: &mut Vec<u8>) {
    if matches!(character, '"' | '\\') {
        return into.extend_from_slice(&[b'\\', character as u8]);
    }
    for unit in character.encode_utf16(&mut [0; 2]) {
        into.extend_from_slice(b"\\u");
        into.extend_from_slice(unit.to_be_bytes().map(hex).as_flattened());
    }
}

/// Copies the bytes before the first that needs an escape, until `into` is `end` long. Returns the rest.
fn copy_plain<'a>(text: &'a [u8], end: usize, into: &mut Vec<u8>) -> &'a [u8] {
    let fitting = &text[..text.len().min(end - into.len())];
    let is_plain = |byte: &u8| (byte.wrapping_sub(b' ') <= b'~' - b' ') & (*byte != b'"') & (*byte != b'\\');
    // Nearly all text is plain, so one branch for each 16 bytes is enough. The compiler tests them side by side.
    let is_all_plain = |block: &[u8; 16]| block.iter().fold(true, |all, byte| all & is_plain(byte));
    let len = 16 * fitting.as_chunks().0.iter().take_while(|block| is_all_plain(block)).count();
    let len = if fitting.len() - len < 16 && fitting.last_chunk().is_some_and(is_all_plain) {
        fitting.len()
    } else {
        len + fitting[len..].iter().take_while(|byte| is_plain(byte)).count()
    };
    into.extend_from_slice(&text[..len]);
    &text[len..]
}

fn hex(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 15].map(|digit| b"0123456789ABCDEF"[usize::from(digit)])
}
