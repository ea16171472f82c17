//! Runs the kernel tests under Debian's kernels, in QEMU, from an initial RAM disk with no network device.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::command::{as_root, command, output, run, shell};
use crate::install;

const SERIES: [&str; 2] = ["6.1", "6.12"];
const FOLDER: &str = "target/kernels";
/// One for each thing that is asked of the kernel. In software, each start of the daemon takes seconds.
const TESTS: [&str; 11] = [
    "as_root::addresses::a_blocked_network_is_dropped",
    "as_root::drops::a_blocked_id_is_dropped",
    "as_root::drops::a_throttled_id_is_dropped",
    "as_root::hooks::a_hook_that_is_taken_later",
    "as_root::host::a_plain_user_needs",
    "as_root::escalation::requests_that_are_sent_ahead",
    "as_root::maps::the_hash_is_sized",
    "as_root::new_connections::packets_with_a_forged_source",
    "as_root::packets::tags_options_and_padding",
    "as_root::shut_out::a_forger_is_shut_out",
    "as_root::ties::a_block_that_is_added_later",
];
/// What the tests run, beside BusyBox.
const PROGRAMS: [&str; 5] = ["bpftool", "ip", "prlimit", "setpriv", "unshare"];

pub fn test_all() -> Result<()> {
    install::programs(&install::PEERS)?;
    install::programs(&[
        ("qemu-system-x86_64", "qemu-system-x86"),
        ("busybox", "busybox"),
        ("cpio", "cpio"),
        ("xz", "xz-utils"),
    ])?;
    run(&mut as_root("apt-get", "update"))?;
    let tests = build_tests()?;
    for series in SERIES {
        let folder = fetch(series)?;
        pack(&folder, &tests)?;
        boot(&folder)?;
    }
    eprintln!("the kernel tests have passed on Linux {}", SERIES.join(" and "));
    Ok(())
}

/// Gives the executable of the tests.
fn build_tests() -> Result<PathBuf> {
    let build = "test --locked --workspace --all-features --no-run";
    run(&mut command("cargo", build))?;
    let messages = output(command("cargo", build).arg("--message-format=json")).context("the tests do not build")?;
    let paths = messages.split("\"executable\":\"").skip(1).filter_map(|rest| rest.split('"').next());
    paths
        .map(PathBuf::from)
        .find(|path| path.to_string_lossy().contains("/deps/product-"))
        .context("the tests were not built")
}

/// Unpacks the latest cloud kernel of a series, and gives its folder.
pub fn fetch(series: &str) -> Result<PathBuf> {
    let pattern = format!("^linux-image-{}\\.[0-9].*-cloud-amd64-unsigned$", series.replace('.', "\\."));
    let found = output(command("apt-cache", "search --names-only").arg(pattern)).unwrap_or_default();
    let numbers = |name: &&str| {
        name.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect::<Vec<u32>>()
    };
    let names = found.lines().filter_map(|line| line.split(' ').next());
    let package = names
        .max_by_key(numbers)
        .with_context(|| format!("apt has no Linux {series}; this needs Debian 12 on x86-64"))?;
    let folder = Path::new(FOLDER).join(package);
    if !folder.join("vmlinuz").exists() {
        fs::create_dir_all(&folder)?;
        shell(
            &folder,
            &format!("apt-get download {package} && dpkg-deb -x *.deb package && cp package/boot/vmlinuz-* vmlinuz"),
        )?;
    }
    Ok(folder)
}

fn pack(folder: &Path, tests: &Path) -> Result<()> {
    let root = folder.join("root");
    shell(folder, "rm -rf root && mkdir root && cd root && mkdir -p bin dev proc sys tmp debug/deps")?;
    let daemon = tests.ancestors().nth(2).context("the tests are in no build folder")?.join("saip-edge");
    add_program(&root, tests, "debug/deps/product")?;
    add_program(&root, &daemon, "debug/saip-edge")?;
    for name in PROGRAMS.into_iter().chain(["busybox"]) {
        add_program(
            &root,
            &install::find(name).with_context(|| format!("{name} is not installed"))?,
            &format!("bin/{name}"),
        )?;
    }
    for name in ["cat", "chmod", "chown", "cp", "insmod", "mount", "poweroff", "sh", "uname"] {
        symlink("busybox", root.join("bin").join(name))?;
    }
    shell(folder, r"find package -name 'veth.ko*' -exec cp {} root \; && find root -name '*.xz' -exec xz -d {} +")?;

    // BusyBox's shell would prefer its own `ip` to one that it has to look for.
    let tests = TESTS.join(" ");
    let init = format!(
        "#!/bin/sh\nexport PATH=/bin\nmount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev\n\
         chmod 755 /; chmod 1777 /tmp; insmod veth.ko;  /bin/ip link set lo up; uname -sr\n\
         /debug/deps/product {tests} --test-threads 1 --color never --nocapture\npoweroff -f\n"
    );
    fs::write(root.join("init"), init)?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    shell(&root, "strip debug/saip-edge debug/deps/product && find . | cpio --quiet -o -H newc -R 0:0 > ../initrd")
}

/// Copies a program, and the libraries that it loads.
fn add_program(root: &Path, program: &Path, to: &str) -> Result<()> {
    fs::copy(program, root.join(to)).with_context(|| program.display().to_string())?;
    let libraries = output(Command::new("ldd").arg(program)).unwrap_or_default();
    for library in libraries.split_whitespace().filter_map(|word| word.strip_prefix('/')) {
        fs::create_dir_all(root.join(library).with_file_name(""))?;
        fs::copy(Path::new("/").join(library), root.join(library))?;
    }
    Ok(())
}

/// In software, which needs no access to KVM.
fn boot(folder: &Path) -> Result<()> {
    let machine =
        "-accel tcg -cpu Nehalem,+rdrand -smp 2 -m 2G -nic none -nographic -no-reboot -kernel vmlinuz -initrd initrd";
    shell(
        folder,
        &format!(
            "timeout 1800 qemu-system-x86_64 {machine} -append 'console=ttyS0 quiet panic=-1' < /dev/null | tee log"
        ),
    )?;
    let log = folder.join("log");
    ensure!(
        String::from_utf8_lossy(&fs::read(&log)?).contains(&format!("ok. {} passed", TESTS.len())),
        "the kernel tests have failed; see {}",
        log.display()
    );
    Ok(())
}
