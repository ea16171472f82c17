//! Makes the node's images without a registry. Debian's packages stand in for the base of `deploy/Containerfile`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::disk::unpack;
use super::lab::FOLDER;
use crate::command::{command, output, shell};

/// A shell, the usual commands and `flock`.
const BASE: [&str; 9] =
    ["libc6", "libgcc-s1", "dash", "coreutils", "util-linux", "libselinux1", "libpcre2-8-0", "libacl1", "libattr1"];

pub fn build(debs: &Path, programs: &Path) -> Result<()> {
    unpack(&BASE.map(|name| format!("{}/{name}_*.deb", debs.display())).join(" "), "base")?;
    unpack(&format!("{}/busybox-static_*.deb", debs.display()), "pause")?;
    let steps = format!(
        "rm -r base/usr/share; mkdir images
        install -D --strip --target-directory edge/usr/bin {programs}/saip-edge {programs}/saip
        install -D --target-directory edge/etc/ssl/certs /etc/ssl/certs/ca-certificates.crt
        install -D --target-directory valkey/usr/local/bin ../valkey/bin/valkey-server
        install -D --target-directory valkey/usr/local/lib ../valkey/lib/libssl.so.3 ../valkey/lib/libcrypto.so.3
        for layer in base pause edge valkey; do tar -cf $layer.tar -C $layer .; rm -r $layer; done",
        programs = programs.display()
    );
    shell(Path::new(FOLDER), &steps)?;
    let version = env!("CARGO_PKG_VERSION");
    let daemon = json!({ "Entrypoint": ["saip-edge"], "Cmd": ["run", "--config", "/etc/saip-edge/edge.toml"] });
    archive(&[&format!("localhost/saip-edge:{version}"), "localhost/saip-edge:next"], daemon, &["base", "edge"])?;
    archive(&["docker.io/valkey/valkey:8"], json!({ "Cmd": ["valkey-server"] }), &["base", "valkey"])?;
    archive(&["localhost/pause:1"], json!({ "User": "65535", "Cmd": ["busybox", "sleep", "inf"] }), &["pause"])
}

/// In the form that `docker save` writes. It is named after its top layer.
fn archive(tags: &[&str], mut config: Value, layers: &[&str]) -> Result<()> {
    let (folder, files) = (Path::new(FOLDER), Vec::from_iter(layers.iter().map(|layer| format!("{layer}.tar"))));
    let sums = output(command("sha256sum", "").args(&files).current_dir(folder)).context("a layer is missing")?;
    let digests = Vec::from_iter(sums.lines().map(|line| format!("sha256:{line:.64}")));
    config["Env"] = json!(["PATH=/usr/local/bin:/usr/sbin:/usr/bin"]);
    let rootfs = json!({ "type": "layers", "diff_ids": digests });
    let image = json!({ "architecture": "amd64", "os": "linux", "config": config, "rootfs": rootfs });
    fs::write(folder.join("image.json"), image.to_string())?;
    let manifest = json!([{ "Config": "image.json", "RepoTags": tags, "Layers": files }]);
    fs::write(folder.join("manifest.json"), manifest.to_string())?;
    shell(folder, &format!("tar -cf images/{} manifest.json image.json {}", files[files.len() - 1], files.join(" ")))
}
