//! Reads signatures from standard input, and then times one pass over them for each byte that follows.
//!
//! The input is their number and the messages' length, as 16 bits each, then each key, signature and
//! message. The byte `k` asks for a pass with known keys, and any other for one with new keys. Each
//! answer is a line with the nanoseconds.

#[cfg(target_feature = "avx512ifma")]
fn main() -> std::io::Result<()> {
    use std::io::Read;

    use ed25519_simd::{DalekVerifier, HotKeyCache, VerifyInput};

    let (mut input, mut sizes) = (std::io::stdin().lock(), [0; 4]);
    input.read_exact(&mut sizes)?;
    let [count, len] = [0, 2].map(|place| usize::from(u16::from_le_bytes([sizes[place], sizes[place + 1]])));
    let mut bytes = vec![0; count * (96 + len)];
    input.read_exact(&mut bytes)?;
    let read = |bytes| {
        let (public_key, rest) = <[u8]>::split_first_chunk(bytes)?;
        let (signature, message) = rest.split_first_chunk()?;
        Some(VerifyInput { public_key: *public_key, signature: *signature, message })
    };
    let inputs: Vec<_> = bytes.chunks(96 + len).filter_map(read).collect();

    let (mut known, mut new) = (DalekVerifier::with_cache(HotKeyCache::with_capacity(256)), DalekVerifier::new());
    for order in input.bytes() {
        let (has_keys, start, mut verdicts) = (order? == b'k', std::time::Instant::now(), [false; 64]);
        for batch in inputs.chunks_exact(verdicts.len()) {
            if has_keys {
                known.verify_batch(batch, &mut verdicts)
            } else {
                new.verify_batch(batch, &mut verdicts)
            }
            assert_eq!(verdicts, [true; 64]);
        }
        println!("{}", start.elapsed().as_nanos());
    }
    Ok(())
}

#[cfg(not(target_feature = "avx512ifma"))]
fn main() -> Result<(), &'static str> {
    Err("this was built without AVX-512 IFMA; use `cargo xtask bench signatures`")
}
