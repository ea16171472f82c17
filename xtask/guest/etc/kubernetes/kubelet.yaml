kind: KubeletConfiguration
apiVersion: kubelet.config.k8s.io/v1beta1
authentication: { anonymous: { enabled: true }, webhook: { enabled: false } }
authorization: { mode: AlwaysAllow }
cgroupDriver: systemd
# Only pods on the host's network look names up.
clusterDNS: [127.0.0.1]
clusterDomain: cluster.local
# A changed ConfigMap reaches its pod this soon.
syncFrequency: 5s
