//! Starts Kubernetes beside the guest, and makes the guest its node. Nothing else can reach either, so all is permitted.

use anyhow::Result;
use serde_json::json;

use super::lab::{GUEST, HOST, Lab};

pub fn start(lab: &Lab) -> Result<()> {
    let token = lab.host("openssl genrsa -out accounts.key 2048; openssl rand -hex 16")?;
    lab.write("tokens", format!("{token},admin,admin,system:masters\n"))?;
    let server = json!({ "server": format!("https://{HOST}:6443"), "insecure-skip-tls-verify": true });
    let kubeconfig = json!({
        "current-context": "lab",
        "contexts": [{ "name": "lab", "context": { "cluster": "lab", "user": "admin" } }],
        "clusters": [{ "name": "lab", "cluster": server }],
        "users": [{ "name": "admin", "user": { "token": token } }],
    });
    lab.write("kubeconfig", &kubeconfig)?;
    lab.spawn("etcd", "etcd --unsafe-no-fsync")?;
    lab.spawn(
        "kube-apiserver",
        &format!(
            "kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address {HOST} --cert-dir api \
             --token-auth-file tokens --service-cluster-ip-range 10.96.0.0/24 --kubelet-preferred-address-types InternalIP \
             --service-account-issuer lab --service-account-key-file accounts.key --service-account-signing-key-file accounts.key"
        ),
    )?;
    lab.until("the API server is ready", || lab.host("kubectl get --raw /readyz"))?;
    for name in ["kube-controller-manager", "kube-scheduler"] {
        lab.spawn(name, &format!("{name} --kubeconfig kubeconfig --leader-elect=false --secure-port 0"))?;
    }
    lab.configure_dns("kubernetes cluster.local {\nkubeconfig kubeconfig lab\n}")?;
    lab.guest(&format!(
        "echo '{kubeconfig}' > /etc/kubernetes/kubeconfig; systemctl start containerd
         for image in images/*; do ctr --namespace k8s.io images import $image; done
         mkdir -p /srv/store; systemctl start kubelet kube-proxy"
    ))?;
    add_site(lab)?;
    lab.until("the node is ready", || lab.host("kubectl wait node/guest --for condition=Ready --timeout 0")).map(drop)
}

/// The volume that a cluster would provide for a store. A claim keeps it, so each store needs another.
pub fn add_volume(lab: &Lab, name: &str) -> Result<()> {
    lab.guest(&format!("install --directory --owner 999 /srv/store/{name}"))?;
    let spec = json!({
        "capacity": { "storage": "8Gi" }, "accessModes": ["ReadWriteOnce"], "hostPath": { "path": format!("/srv/store/{name}") },
    });
    apply(lab, &json!({ "apiVersion": "v1", "kind": "PersistentVolume", "metadata": { "name": name }, "spec": spec }))
}

/// The default upstream of the chart and of the manifests.
fn add_site(lab: &Lab) -> Result<()> {
    let metadata = json!({ "name": "site", "labels": { "kubernetes.io/service-name": "site" } });
    apply(
        lab,
        &json!({ "apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": { "ports": [{ "port": 80 }] } }),
    )?;
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "metadata": metadata, "addressType": "IPv4",
        "ports": [{ "name": "", "port": 3000 }], "endpoints": [{ "addresses": [GUEST] }],
    });
    apply(lab, &slice)
}

fn apply(lab: &Lab, object: &serde_json::Value) -> Result<()> {
    lab.host(&format!("echo '{object}' | kubectl apply --filename -")).map(drop)
}
