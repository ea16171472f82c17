//! The chart, and then the plain manifests, on a live node.

use anyhow::{Result, ensure};

use super::control_plane::add_volume;
use super::lab::{GUEST, Lab, holds, passed};
use super::load::{drop_flood, under_load, verify};
use super::package::ensure_gone;

/// From where the commands run.
const DEPLOY: &str = "../../deploy";
const KUBECTL: &str = "kubectl --namespace saip-edge";
const BALANCER: &str = "127.0.0.1:8000";

pub fn test(lab: &Lab) -> Result<()> {
    let (usual, low) = (format!("http://{GUEST}:8080/"), format!("http://{GUEST}/"));
    add_volume(lab, "chart")?;
    lab.host(&format!("kubectl apply --filename {DEPLOY}/kubernetes/namespace.yaml"))?;
    helm(lab, "install")?;
    passed("the chart installs with its defaults");
    verify(lab, &usual)?;
    holds(lab.guest("stat --format '%a %U' /var/lib/saip-edge")?, "700 root")?;

    lab.host(&format!("sed -n '/^config: |/,/^[^ ]/s/^  //p' {DEPLOY}/helm/values.yaml | sed s/8080/80/ > edge.toml"))?;
    let options = "--set-file config=edge.toml --set lowPorts=true --set xdp.interfaces={eth0}";
    helm(lab, &format!("upgrade {options}"))?;
    verify(lab, &low)?;
    drop_flood(lab, &low, |words| {
        lab.host(&format!("{KUBECTL} exec daemonset/saip-edge -- saip-edge {words} --config /etc/saip-edge/edge.toml"))
    })?;
    reload(lab, options, &low)?;
    start_balancer(lab)?;
    let (before, load) = (pod(lab)?, [format!("http://{BALANCER}/")]);
    under_load(lab, "a rolling update", &load, || helm(lab, &format!("upgrade {options} --set image.tag=next")))?;
    ensure!(pod(lab)? != before, "the pod has not been replaced");
    verify(lab, &low)?;

    lab.host("helm uninstall saip-edge --namespace saip-edge --wait")?;
    lab.until("removing the chart leaves no daemon, port or XDP program", || ensure_gone(lab))?;
    apply_manifests(lab)?;
    verify(lab, &usual)
}

/// Waits until the pods are those of the release, and ready.
fn helm(lab: &Lab, words: &str) -> Result<()> {
    lab.host(&format!("helm {words} saip-edge {DEPLOY}/helm --namespace saip-edge"))?;
    wait_for_pods(lab)
}

fn wait_for_pods(lab: &Lab) -> Result<()> {
    let report = format!("{{ {KUBECTL} describe pods; {KUBECTL} logs daemonset/saip-edge; false; }}");
    lab.host(&format!("{KUBECTL} rollout status daemonset/saip-edge --timeout 5m || {report}")).map(drop)
}

fn pod(lab: &Lab) -> Result<String> {
    let fields = "{.items[*].metadata.name} {.items[*].status.containerStatuses[*].restartCount}";
    lab.host(&format!("{KUBECTL} get pods --selector app.kubernetes.io/name=saip-edge --output 'jsonpath={fields}'"))
}

fn reload(lab: &Lab, options: &str, url: &str) -> Result<()> {
    let before = pod(lab)?;
    lab.host(r#"printf '[[rule]]\nsubject = "crawler:GPTBot"\naction = "block"\n' >> edge.toml"#)?;
    helm(lab, &format!("upgrade {options}"))?;
    let ask = format!("curl --silent --user-agent GPTBot {url}");
    lab.until("a new rule in `config` is reloaded", || holds(lab.host(&ask)?, "block crawler:"))?;
    ensure!(pod(lab)? == before, "the pod has been replaced for a rule");
    Ok(())
}

/// A daemon beside the guest stands for a second node. HAProxy tries no request twice, so it hides no loss.
fn start_balancer(lab: &Lab) -> Result<()> {
    lab.write(
        "second.toml",
        format!(
            "state_dir = 'second'\nkernel.mode = 'off'\nadmin.http = '127.0.0.1:9464'
             listen = [{{ address = '127.0.0.1:80', upstream = 'http://{GUEST}:3000' }}]"
        ),
    )?;
    lab.spawn("second", "saip-edge run --config second.toml")?;
    lab.write(
        "haproxy.cfg",
        format!(
            "listen nodes\n mode http\n bind {BALANCER}\n retries 0\n timeout connect 20s\n timeout client 1m\n timeout server 1m
             option httpchk GET /readyz\n default-server check port 9464 inter 1s fall 2 rise 1
             server node {GUEST}:80\n server second 127.0.0.1:80 backup\n"
        ),
    )?;
    lab.spawn("haproxy", "haproxy -f haproxy.cfg")?;
    lab.until("the balancer answers", || lab.host(&format!("curl --silent --fail 127.0.0.1:80 {BALANCER}"))).map(drop)
}

fn apply_manifests(lab: &Lab) -> Result<()> {
    add_volume(lab, "manifests")?;
    lab.host(&format!(
        "{KUBECTL} create secret generic saip-store --from-literal=password=$(openssl rand -hex 24)
         kubectl apply --kustomize {DEPLOY}/kubernetes"
    ))?;
    wait_for_pods(lab)?;
    passed("the plain manifests start");
    Ok(())
}
