//! A database of autonomous systems.

use std::path::Path;

use crate::process::{run, system};

/// The setting for a database, made by MaxMind's own writer, in which 203.0.113.0/24 is AS64496.
pub fn asn_file(folder: &Path) -> String {
    let script = "use MaxMind::DB::Writer::Tree;
        my $tree = MaxMind::DB::Writer::Tree->new(ip_version => 6, record_size => 24, database_type => 'GeoLite2-ASN',
            description => { en => 'test' }, remove_reserved_networks => 0, map_key_type_callback => sub { 'uint32' });
        $tree->insert_network('203.0.113.0/24', { autonomous_system_number => 64496 });
        open my $file, '>:raw', 'asn.mmdb'; $tree->write_tree($file);";
    run(system("/usr/bin/perl", "-e").arg(script).current_dir(folder)).unwrap();
    format!("asn_file = '{}'\n", folder.join("asn.mmdb").display())
}
