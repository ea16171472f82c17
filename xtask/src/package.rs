//! Builds the Debian package.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::command::{command, output, run};

const PROGRAMS: [&str; 2] = ["saip-edge", "saip"];

#[derive(clap::Args)]
pub struct Arguments {
    /// Take the programs from this folder, and build none
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
    /// Build saip-edge with profile-guided optimization, which makes it faster. It needs root
    #[arg(long, conflicts_with = "from")]
    pgo: bool,
    /// Where the package goes
    #[arg(long, value_name = "FOLDER", default_value = "target/debian")]
    out: PathBuf,
}

pub fn build(Arguments { from, pgo, out }: Arguments) -> Result<()> {
    if from.is_none() {
        run(&mut command("cargo", "build --release --locked --package saip-edge --package saip-agent"))?;
    }
    let guided = pgo.then(crate::pgo::build).transpose()?;
    let (from, work) = (from.unwrap_or("target/release".into()), out.join("work"));
    let (root, manual) = (work.join("root"), work.join("manual"));
    if work.exists() {
        fs::remove_dir_all(&work)?;
    }
    fs::create_dir_all(&manual)?;
    let install = |flags: &str, source: &Path, place: &str| {
        run(command("install", &format!("-D {flags}")).arg(source).arg(root.join(place)))
    };
    let copy = |source: &Path, place: &str| install("--mode 644", source, place);

    for program in PROGRAMS {
        let path = guided.clone().filter(|guided| guided.ends_with(program)).unwrap_or_else(|| from.join(program));
        install("--strip", &path, &format!("usr/bin/{program}"))?;
        run(std::process::Command::new(path).arg("manual").arg(&manual))?;
        copy(&manual.join(format!("{program}.bash")), &format!("usr/share/bash-completion/completions/{program}"))?;
        copy(&manual.join(format!("{program}.fish")), &format!("usr/share/fish/vendor_completions.d/{program}.fish"))?;
        copy(&manual.join(format!("_{program}")), &format!("usr/share/zsh/vendor-completions/_{program}"))?;
    }
    for entry in fs::read_dir(&manual)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.ends_with(".1") {
            copy(&manual.join(&name), &format!("usr/share/man/man1/{name}"))?;
        }
    }
    run(command("gzip", "--best --no-name --recursive").arg(root.join("usr/share/man")))?;
    copy("deploy/systemd/edge.toml".as_ref(), "etc/saip-edge/edge.toml")?;
    for unit in ["saip-edge.service", "saip-edge.socket"] {
        copy(&Path::new("deploy/systemd").join(unit), &format!("usr/lib/systemd/system/{unit}"))?;
    }
    copy("LICENSE-MIT".as_ref(), "usr/share/doc/saip-edge/copyright")?;
    run(command("cp", "--recursive README.md docs deploy").arg(root.join("usr/share/doc/saip-edge")))?;
    for script in ["postinst", "prerm"] {
        install("", &Path::new("deploy/debian").join(script), &format!("DEBIAN/{script}"))?;
    }
    fs::write(root.join("DEBIAN/conffiles"), "/etc/saip-edge/edge.toml\n")?;
    fs::write(root.join("DEBIAN/control"), control()?)?;
    run(command("dpkg-deb", "--root-owner-group -Zzstd -z3 --build").arg(&root).arg(&out))?;
    Ok(fs::remove_dir_all(work)?)
}

fn control() -> Result<String> {
    let architecture = output(&mut command("dpkg", "--print-architecture")).context("dpkg is needed")?;
    let libc = output(&mut command("getconf", "GNU_LIBC_VERSION")).context("cannot tell the C library's version")?;
    let fields = [
        ("Package", "saip-edge"),
        ("Version", env!("CARGO_PKG_VERSION")),
        ("Architecture", &architecture),
        ("Maintainer", "The saip-edge project"),
        ("Section", "net"),
        ("Priority", "optional"),
        ("Depends", &format!("libc6 (>= {}), libgcc-s1, passwd", libc.trim_start_matches("glibc "))),
        ("Recommends", "ca-certificates"),
        (
            "Description",
            "reverse proxy that verifies signed agents\n It proves which automated agent sent a request, and blocks or throttles it.",
        ),
    ];
    Ok(fields.map(|(name, value)| format!("{name}: {value}\n")).concat())
}
