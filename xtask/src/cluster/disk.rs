//! Makes the guest's disk from Debian's packages. They are only unpacked, so none of their scripts runs on the host.

use std::path::{Path, PathBuf, absolute};

use anyhow::Result;

use super::lab::FOLDER;
use crate::command::shell;
use crate::kernels;

const SYSTEM: &str = "apt base-files base-passwd bash ca-certificates coreutils curl dash dbus debianutils diffutils \
    dropbear-bin findutils grep gzip iproute2 kmod libc-bin login mount nginx-light passwd procps sed sudo systemd tar udev \
    util-linux";
const NODE: &str = "apparmor busybox-static conntrack containerd containernetworking-plugins iptables runc";

/// Gives the folder that has the packages, and all that they depend on.
pub fn download() -> Result<PathBuf> {
    let folder = absolute("target/cluster-debs")?;
    std::fs::create_dir_all(folder.join("partial"))?;
    let apt = "apt-get --quiet --quiet -o Dir::State::status=$PWD/none-installed -o Dir::Cache::archives=$PWD";
    shell(
        &folder,
        &format!(
            ": > none-installed; {apt} autoclean; {apt} install --download-only --no-install-recommends {SYSTEM} {NODE}"
        ),
    )?;
    Ok(folder)
}

/// Unpacks the packages that a shell pattern names into a new root with a merged `/usr`.
pub fn unpack(debs: &str, root: &str) -> Result<()> {
    shell(
        Path::new(FOLDER),
        &format!(
            "for name in bin sbin lib lib64; do mkdir -p {root}/usr/$name; ln -s usr/$name {root}; done
             for deb in {debs}; do dpkg-deb --fsys-tarfile $deb | tar -x --keep-directory-symlink -C {root}; done"
        ),
    )
}

/// The images and the project's packages must be there, since they go on it.
pub fn build(debs: &Path) -> Result<()> {
    let (kernel, files, debs) = (absolute(kernels::fetch("6.1")?)?, absolute("xtask/guest")?, debs.display());
    unpack(&format!("{debs}/*.deb {}/*.deb", kernel.display()), "root")?;
    // What their scripts would have done, as far as it is needed, and then the guest's own part.
    let steps = format!(
        r#"cp {kernel}/vmlinuz .; ssh-keygen -q -t ed25519 -N '' -f ssh-key; cd root
        for deb in {debs}/*.deb; do
            name=$(dpkg-deb --field $deb Package); [ "$(dpkg-deb --field $deb Multi-Arch)" != same ] || name=$name:amd64
            : > var/lib/dpkg/info/$name.list; dpkg-deb --field $deb; printf 'Status: install ok installed\n\n'
        done > var/lib/dpkg/status; echo 1 > var/lib/dpkg/info/format
        for name in passwd group; do cp usr/share/base-passwd/$name.master etc/$name; done
        for kind in auth account password session session-noninteractive; do
            echo "${{kind%-*}} required pam_permit.so" > etc/pam.d/common-$kind
        done
        cp usr/share/libc-bin/nsswitch.conf etc; echo /bin/bash > etc/shells; : > etc/machine-id
        rm -rf var/run var/lock etc/resolv.conf; ln -s /run var/run; ln -s /run/lock var/lock
        for tool in iptables ip6tables; do for verb in '' -save -restore; do ln -sf xtables-nft-multi usr/sbin/$tool$verb; done; done
        cp -r {files}/. .; mkdir -p root/.ssh; cp ../ssh-key.pub root/.ssh/authorized_keys
        for program in coredns kubelet kube-proxy; do install -D -t usr/local/bin ../../kubernetes/bin/$program; done
        cp -r ../packages/*.deb ../images root; [ ! -d ../released ] || cp -r ../released root
        mke2fs -q -t ext4 -d . ../disk 8G; cd ..; rm -r root"#,
        kernel = kernel.display(),
        files = files.display(),
    );
    shell(Path::new(FOLDER), &steps)
}
