//! The autonomous system of an address, from a file in MaxMind's format.

use std::net::IpAddr;
use std::path::Path;

use maxminddb::Reader;

pub struct Asns(Reader<Vec<u8>>);

impl Asns {
    /// Reads the whole file, so that it may be replaced while the daemon runs.
    pub fn read(path: &Path) -> Result<Self, String> {
        let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let wrong =
            |error| format!("{} is not a MaxMind-format database, such as GeoLite2-ASN.mmdb: {error}", path.display());
        Reader::from_source(bytes).map(Self).map_err(wrong)
    }

    pub fn of(&self, address: IpAddr) -> Option<u32> {
        self.0.lookup(address).ok()?.decode_path(&["autonomous_system_number".into()]).ok()?
    }
}
