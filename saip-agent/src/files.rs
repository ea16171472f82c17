//! Key files, which only their owner can read.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::str::FromStr;

use saip_input::{FileTextError, file_text};
use saip_proto::KeyError;
use zeroize::Zeroizing;

use crate::Error;

const MAX_KEY_FILE_LEN: usize = 64 << 10;

pub fn create(path: &Path, text: &str) -> Result<(), Error> {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => Error::Exists(path.into()),
        _ => Error::File(path.into(), error),
    };
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path).map_err(failed)?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
        // Half a key file would only stand in the way of the next try.
        let _ = fs::remove_file(path);
        failed(error)
    })
}

pub fn parse<T: FromStr<Err = KeyError>>(path: &Path, text: &str) -> Result<T, Error> {
    text.parse().map_err(|error| Error::Key(path.into(), error))
}

pub fn read(path: &Path) -> Result<Zeroizing<String>, Error> {
    // A buffer that grew would leave a copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_KEY_FILE_LEN));
    File::open(path)
        .and_then(|file| file.take(MAX_KEY_FILE_LEN as u64).read_to_end(&mut bytes))
        .map_err(|error| Error::File(path.into(), error))?;
    file_text(&bytes).map(Zeroizing::new).map_err(|error| match error {
        FileTextError::Encoding(error) => Error::Text(path.into(), error),
        binary => Error::File(path.into(), io::Error::new(io::ErrorKind::InvalidData, binary)),
    })
}
