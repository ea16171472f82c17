//! The packages under systemd. The first steps are the commands of the operator's guide, as they stand there.

use anyhow::{Context, Result, ensure};

use super::lab::{GUEST, HOST, Lab, equals, holds, passed};
use super::load::{drop_flood, under_load, verify};

const GUIDE: &str = "docs/operators/first-server.md";
const CONFIG: &str = "/etc/saip-edge/edge.toml";
const SITE: &str = "https://site.example/";

pub fn test(lab: &Lab, upgrades_from_release: bool) -> Result<()> {
    if upgrades_from_release {
        upgrade_from_release(lab)?;
    }
    follow_guide(lab)?;
    verify(lab, SITE)?;
    let plain = add_port_and_xdp(lab)?;
    let loads = [SITE.into(), format!("--http2 {SITE}"), format!("--header 'Connection: close' {plain}")];
    under_load(lab, "ten reloads", &loads, || (1..=10).try_for_each(|round| reload(lab, round)))?;
    under_load(lab, "ten upgrades", &loads, || (0..10).try_for_each(|_| upgrade(lab)))?;
    drop_flood(lab, &plain, |words| lab.guest(&format!("saip-edge {words} --config {CONFIG}")))?;
    fail_to_upgrade(lab)?;
    stay_supervised(lab)?;
    run_registry(lab)?;
    remove(lab)
}

/// The commands under one of the guide's headings.
fn guide(heading: &str) -> Result<String> {
    let text = std::fs::read_to_string(GUIDE)?;
    let section = text.split("\n## ").find(|section| section.lines().next() == Some(heading));
    let blocks = section.with_context(|| format!("{GUIDE} has no {heading:?}"))?.split("```sh\n").skip(1);
    Ok(blocks.filter_map(|block| block.split("```").next()).collect())
}

fn follow_guide(lab: &Lab) -> Result<()> {
    lab.guest(&guide("Install the package")?)?;
    let authority = format!("[acme]\ndirectory = \"https://{HOST}:14000/dir\"\n");
    holds(lab.guest(&guide("Describe your sites")?.replace("[acme]\n", &authority))?, "the configuration is valid")?;
    lab.guest(&guide("Start it")?)?;
    let look = guide("See that it works")?;
    lab.until("both sites are served over HTTPS", || holds(holds(lab.guest(&look)?, "the site, to")?, "the shop, to"))?;
    holds(lab.guest(&guide("Add a rule")?)?, "the site, to")?;
    holds(lab.guest(&guide("Enforce")?)?, "block purpose:ai-training")?;
    upgrade(lab)?;
    holds(lab.guest(&format!("curl --silent --user-agent GPTBot {SITE}"))?, "block purpose:ai-training")?;
    equals(lab.host("grep -c 'Issued certificate serial' pebble.log")?, "2")?;
    passed("the guide leads to two sites in enforce mode, and through an upgrade");
    Ok(())
}

fn property(lab: &Lab, name: &str) -> Result<String> {
    lab.guest(&format!("systemctl show saip-edge --value --property {name}"))
}

/// Whether the service has another daemon after `script`. It fails if the service has restarted.
fn is_taken_over_by(lab: &Lab, script: &str) -> Result<(bool, String)> {
    let (daemon, run) = (property(lab, "MainPID")?, property(lab, "InvocationID")?);
    let printed = lab.guest(script)?;
    ensure!(
        property(lab, "InvocationID")? == run && property(lab, "ActiveState")? == "active",
        "the service has stopped"
    );
    Ok((property(lab, "MainPID")? != daemon, printed))
}

fn upgrade(lab: &Lab) -> Result<()> {
    let (is_taken_over, printed) = is_taken_over_by(lab, &guide("Upgrade")?)?;
    ensure!(is_taken_over, "the upgrade has left the old daemon:\n{printed}");
    Ok(())
}

fn reload(lab: &Lab, round: u32) -> Result<()> {
    let edit = format!("sed -i '/^timeouts.response/d; 1i timeouts.response = \"{round}min\"' {CONFIG}");
    ensure!(
        !is_taken_over_by(lab, &format!("{edit}; systemctl reload saip-edge"))?.0,
        "a plain reload has replaced the daemon"
    );
    Ok(())
}

/// Both need capabilities that the daemon has given up. Gives the new listener's URL.
fn add_port_and_xdp(lab: &Lab) -> Result<String> {
    let script = format!(
        r#"sed -i '/^\[kernel\]/a interfaces = ["eth0"]' {CONFIG}
        printf '[[listen]]\naddress = "[::]:81"\nupstream = "http://127.0.0.1:3000"\n' >> {CONFIG}
        systemctl reload saip-edge"#
    );
    ensure!(is_taken_over_by(lab, &script)?.0, "the reload has started no new daemon");
    holds(lab.guest(&format!("grep CapPrm /proc/{}/status", property(lab, "MainPID")?))?, "0000000000000000")?;
    passed("a reload adds a low port and XDP by a take-over");
    Ok(format!("http://{GUEST}:81/"))
}

fn fail_to_upgrade(lab: &Lab) -> Result<()> {
    let script = format!("sed -i '1i workerz = 1' {CONFIG}\n{}\nsed -i 1d {CONFIG}", guide("Upgrade")?);
    let (is_taken_over, printed) = is_taken_over_by(lab, &script)?;
    ensure!(!is_taken_over, "a daemon with a broken configuration has taken over");
    holds(holds(printed, "workerz")?, "the former version is still serving")?;
    let outside = format!("sudo --user saip-edge saip-edge run --take-over --config {CONFIG} || true");
    holds(lab.guest(&outside)?, "its successor has to start inside")?;
    passed("an upgrade that cannot start says why, and so does one from outside the service");
    verify(lab, SITE)
}

/// systemd watches a daemon that it has not started as it does one of its own.
fn stay_supervised(lab: &Lab) -> Result<()> {
    upgrade(lab)?;
    let first = property(lab, "WatchdogTimestampMonotonic")?;
    lab.until("the new daemon feeds the watchdog", || {
        ensure!(property(lab, "WatchdogTimestampMonotonic")? != first, "it has not");
        equals(lab.guest("pgrep --count saip-edge")?, "1")
    })?;
    equals(property(lab, "NRestarts")?, "0")?;
    lab.guest(&format!("kill -KILL {}", property(lab, "MainPID")?))?;
    lab.until("systemd restarts it after a kill", || equals(property(lab, "NRestarts")?, "1"))?;
    verify(lab, SITE)
}

fn run_registry(lab: &Lab) -> Result<()> {
    lab.guest(
        r#"apt install --yes ./saip-registry_*.deb
        echo 'OPTIONS="--listen 127.0.0.1:82"' >> /etc/default/saip-registry; systemctl enable --now saip-registry"#,
    )?;
    lab.until("the registry answers under its unit", || {
        holds(lab.guest("curl --silent --include 127.0.0.1:82/absent")?, " 404 ")
    })?;
    lab.guest("apt purge --yes saip-registry; ! pgrep saip-registry").map(drop)
}

fn remove(lab: &Lab) -> Result<()> {
    lab.guest("apt purge --yes saip-edge")?;
    ensure_gone(lab)?;
    passed("removing the package leaves no daemon, port or XDP program, and keeps the state");
    Ok(())
}

pub fn ensure_gone(lab: &Lab) -> Result<()> {
    let left = lab.guest("pgrep -a saip-edge || true; ss -Hltn '( sport < :1024 and sport != :22 and sport != :53 or sport = :8080 )'; ip link | grep xdp || true")?;
    ensure!(left.is_empty(), "something is left:\n{left}");
    lab.guest("test -s /var/lib/saip-edge/state.db").map(drop)
}

/// It leaves the guest as it has found it.
fn upgrade_from_release(lab: &Lab) -> Result<()> {
    let blocked = "saip-edge status --config /etc/saip-edge/edge.toml | grep acme.example.crawler.old; curl --silent 127.0.0.1:8080";
    lab.guest(&format!(
        "apt install --yes ./released/saip-edge_*.deb; systemctl enable --now saip-edge.socket saip-edge.service
         saip-edge block acme.example.crawler.old --config {CONFIG}"
    ))?;
    let (is_taken_over, printed) = is_taken_over_by(lab, &guide("Upgrade")?)?;
    ensure!(!is_taken_over, "the first release has been replaced");
    holds(printed, "cannot hand over, so nothing has changed")?;
    holds(
        lab.guest(&format!("sudo --user saip-edge saip-edge run --take-over --config {CONFIG} || true"))?,
        "cannot hand over",
    )?;
    holds(lab.guest(blocked)?, "the site, to")?;
    holds(lab.guest(&format!("systemctl restart saip-edge; {blocked}"))?, "the site, to")?;
    passed("from the first release, an upgrade says that it cannot take over, and a restart keeps the rules");
    lab.guest("apt purge --yes saip-edge; rm -r /var/lib/saip-edge").map(drop)
}
