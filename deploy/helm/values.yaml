image:
  # The image that you have built from deploy/Containerfile.
  repository: localhost/saip-edge
  # Empty for the chart's appVersion. A node pulls each tag once, so give each build its own.
  tag: ""
  pullPolicy: IfNotPresent
  # Such as [{ name: registry }].
  pullSecrets: []

# The daemon's configuration. The chart overrides state_dir, admin.http, and what `xdp` and `store` ask for.
config: |
  # As many as the pod's request for processors.
  workers = 2

  [[listen]]
  address = "[::]:8080"
  upstream = "http://site.default.svc.cluster.local"

  [crawlers]
  catalogue = "enforce"

  [timeouts]
  # Longer than your balancer needs to see that /readyz fails.
  unready = "10s"

  [kernel]
  mode = "require"
  # For each address. If a balancer or a CDN hides clients' addresses, list it in the listener's trusted_proxies.
  new_connections = "200/s"

# Longer than timeouts.unready and timeouts.drain together.
terminationGracePeriodSeconds: 45

# The port on each node for /metrics, /healthz and /readyz.
adminPort: 9464

xdp:
  # Such as [eth0]. With any, the pod gets NET_ADMIN.
  interfaces: []

# Whether a listener has a port below 1024. If so, the pod gets NET_BIND_SERVICE.
lowPorts: false

store:
  # Without a store, each node has its own nonces, rates and live rules.
  enabled: true
  # The URLs of an outside Redis or Valkey. With none, the chart runs one Valkey.
  # Further keys of [fleet], such as `cluster`, go in `config`.
  urls: []
  # A Secret with the key `password`. If it is empty, the chart makes one for its own Valkey.
  passwordSecret: ""
  image: docker.io/valkey/valkey:8
  maxMemory: 1gb
  storage: 8Gi
  resources:
    requests: { cpu: "1", memory: 1Gi }
    limits: { memory: 2Gi }

podMonitor:
  # It needs the Prometheus Operator.
  enabled: false
  labels: {}

# For the certificates and keys that `config` names.
extraVolumes: []
extraVolumeMounts: []

resources:
  requests: { cpu: "2", memory: 512Mi }
  limits: { memory: 1536Mi }
nodeSelector: { kubernetes.io/os: linux }
tolerations: []
