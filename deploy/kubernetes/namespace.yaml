apiVersion: v1
kind: Namespace
metadata:
  name: saip-edge
  labels:
    # The stricter profiles forbid the host's network, a hostPath and CAP_BPF. No container is privileged.
    pod-security.kubernetes.io/enforce: privileged
