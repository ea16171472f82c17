//! Builds the Debian packages.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::command::{command, output, run};

#[derive(clap::Args)]
pub struct Arguments {
    /// Take the programs from this folder, and build none
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
    /// Build saip-edge with profile-guided optimization, which makes it faster. It needs root
    #[arg(long, conflicts_with = "from")]
    pgo: bool,
    /// Where the packages go
    #[arg(long, value_name = "FOLDER", default_value = "target/debian")]
    out: PathBuf,
}

/// The files of one package.
struct Tree {
    name: &'static str,
    root: PathBuf,
}

/// Packs the programs that are in `from`.
pub fn pack(from: &Path, out: &Path) -> Result<()> {
    build(Arguments { from: Some(from.into()), pgo: false, out: out.into() })
}

pub fn build(Arguments { from, pgo, out }: Arguments) -> Result<()> {
    if from.is_none() {
        run(&mut command(
            "cargo",
            "build --release --locked --package saip-edge --package saip-agent --package saip-registry",
        ))?;
    }
    let guided = pgo.then(crate::pgo::build).transpose()?;
    let (from, work) = (from.unwrap_or("target/release".into()), out.join("work"));
    if work.exists() {
        fs::remove_dir_all(&work)?;
    }
    let [edge, registry] = ["saip-edge", "saip-registry"].map(|name| Tree { name, root: work.join(name) });
    let programs = [("saip-edge", guided.unwrap_or_else(|| from.join("saip-edge"))), ("saip", from.join("saip"))];
    add_edge(&edge, &programs, &work.join("manual"))?;
    edge.pack(
        "/etc/saip-edge/edge.toml",
        "reverse proxy that verifies signed agents\n It proves which automated agent sent a request, and blocks or throttles it.",
        &out,
    )?;
    add_registry(&registry, &from.join("saip-registry"))?;
    registry.pack(
        "/etc/default/saip-registry",
        "registry of signed agents\n Vendors enrol their instances with it, and edges ask it for keys and revocations.",
        &out,
    )?;
    Ok(fs::remove_dir_all(work)?)
}

/// `manual` is a folder to work in.
fn add_edge(tree: &Tree, programs: &[(&str, PathBuf)], manual: &Path) -> Result<()> {
    fs::create_dir_all(manual)?;
    for (program, path) in programs {
        tree.install("--strip", path, &format!("usr/bin/{program}"))?;
        run(std::process::Command::new(path).arg("manual").arg(manual))?;
        tree.copy(manual.join(format!("{program}.bash")), &format!("usr/share/bash-completion/completions/{program}"))?;
        tree.copy(
            manual.join(format!("{program}.fish")),
            &format!("usr/share/fish/vendor_completions.d/{program}.fish"),
        )?;
        tree.copy(manual.join(format!("_{program}")), &format!("usr/share/zsh/vendor-completions/_{program}"))?;
    }
    for entry in fs::read_dir(manual)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.ends_with(".1") {
            tree.copy(manual.join(&name), &format!("usr/share/man/man1/{name}"))?;
        }
    }
    run(command("gzip", "--best --no-name --recursive").arg(tree.root.join("usr/share/man")))?;
    tree.copy("deploy/systemd/edge.toml", "etc/saip-edge/edge.toml")?;
    ["saip-edge.service", "saip-edge.socket"].into_iter().try_for_each(|unit| tree.add_unit(unit))?;
    let docs = tree.root.join("usr/share/doc/saip-edge");
    fs::create_dir_all(&docs)?;
    run(command("cp", "--recursive README.md SECURITY.md docs deploy").arg(docs))
}

fn add_registry(tree: &Tree, program: &Path) -> Result<()> {
    tree.install("--strip", program, "usr/bin/saip-registry")?;
    tree.copy("deploy/systemd/saip-registry.default", "etc/default/saip-registry")?;
    tree.copy("docs/bot-authors/running-a-registry.md", "usr/share/doc/saip-registry/running-a-registry.md")?;
    tree.add_unit("saip-registry.service")
}

impl Tree {
    fn install(&self, flags: &str, source: &Path, place: &str) -> Result<()> {
        run(command("install", &format!("-D {flags}")).arg(source).arg(self.root.join(place)))
    }

    fn copy(&self, source: impl AsRef<Path>, place: &str) -> Result<()> {
        self.install("--mode 644", source.as_ref(), place)
    }

    fn add_unit(&self, unit: &str) -> Result<()> {
        self.copy(Path::new("deploy/systemd").join(unit), &format!("usr/lib/systemd/system/{unit}"))
    }

    /// An upgrade keeps the user's changes to `conffile`.
    fn pack(&self, conffile: &str, description: &str, out: &Path) -> Result<()> {
        self.copy("LICENSE-MIT", &format!("usr/share/doc/{}/copyright", self.name))?;
        for script in ["postinst", "prerm"] {
            self.install("", &Path::new("deploy/debian").join(self.name).join(script), &format!("DEBIAN/{script}"))?;
        }
        fs::write(self.root.join("DEBIAN/conffiles"), format!("{conffile}\n"))?;
        fs::write(self.root.join("DEBIAN/control"), control(self.name, description)?)?;
        run(command("dpkg-deb", "--root-owner-group -Zzstd -z3 --build").arg(&self.root).arg(out))
    }
}

fn control(name: &str, description: &str) -> Result<String> {
    let architecture = output(&mut command("dpkg", "--print-architecture")).context("dpkg is needed")?;
    let libc = output(&mut command("getconf", "GNU_LIBC_VERSION")).context("cannot tell the C library's version")?;
    let fields = [
        ("Package", name),
        ("Version", env!("CARGO_PKG_VERSION")),
        ("Architecture", &architecture),
        ("Maintainer", "The saip-edge project"),
        ("Section", "net"),
        ("Priority", "optional"),
        ("Depends", &format!("libc6 (>= {}), libgcc-s1, passwd", libc.trim_start_matches("glibc "))),
        ("Recommends", "ca-certificates"),
        ("Description", description),
    ];
    Ok(fields.map(|(name, value)| format!("{name}: {value}\n")).concat())
}
