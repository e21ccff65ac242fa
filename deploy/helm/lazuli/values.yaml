# docs/kubernetes.md explains these values. Only registry.name is required.

registry:
  # Your registry, as HOST or HOST/PATH. Nodes trust the indexes below it, and the watcher makes them.
  name: ""
  # The repositories below it that the watcher indexes. A * needs a registry with a catalogue.
  repositories: ["*"]
  # A login that may push. Only the watcher gets it.
  username: ""
  password: ""
  # Instead of those two: a secret of the type kubernetes.io/dockerconfigjson in the chart's namespace.
  existingSecret: ""
  # The certificate of a private authority, in PEM. containerd must trust it too.
  ca: ""
  # URLs of mirrors that nodes read from first. For Lazuli, they replace containerd's settings for this registry.
  mirrors: []

# Further patterns of repositories whose indexes the nodes trust.
trust: []
# A repository for all indexes, instead of each image's own.
indexRepository: ""

image:
  # By default, registry.name followed by /lazuli.
  repository: ""
  # By default, the chart's version.
  tag: ""
  pullPolicy: IfNotPresent
  # A login that may pull this image. Every node gets it, so do not give one that may push.
  username: ""
  password: ""
  # Or the names of pull secrets in the chart's namespace.
  pullSecrets: []

node:
  # Turn it off if Lazuli comes with your nodes' image.
  enabled: true
  # Keys of the daemon's configuration, such as {background: {rate_limit: 20MB}}. See docs/configuration.md.
  settings: {}
  # The daemon serves its metrics on this port of the node.
  metricsPort: 9746
  # A node with the label lazuli.io/enabled=false is always left out.
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    - operator: Exists
  # How many nodes are upgraded at a time. One that fails holds up its share of the rest.
  maxUnavailable: 10%
  # The daemon is a service of the host, and counts against neither of these.
  resources:
    requests: {cpu: 5m, memory: 16Mi}
    limits: {memory: 256Mi}
  installResources:
    requests: {cpu: 5m, memory: 16Mi}
    limits: {memory: 512Mi}

watch:
  enabled: true
  # Record the starts that nodes have seen.
  learn: true
  # Patterns of other people's repositories, such as docker.io/library/*. An image that a node had to download from one
  # is indexed, so that later nodes need not. It needs indexRepository, and learn.
  fromNodes: []
  # A secret whose key `secret` the nodes and the watcher share for those two. By default, the chart makes one.
  existingLearnSecret: ""
  # Further flags of `lazuli watch`, such as [--min-size, 20MB].
  args: []
  # Further variables, such as [{name: HTTPS_PROXY, value: "http://proxy.example:3128"}].
  env: []
  nodeSelector:
    kubernetes.io/os: linux
  tolerations: []
  resources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {cpu: "4", memory: 4Gi}

# It lifts the start-up taint, and taints a node whose Lazuli cannot serve.
controller:
  enabled: true
  replicas: 2
  nodeSelector:
    kubernetes.io/os: linux
  # It always tolerates Lazuli's own taint.
  tolerations: []
  resources:
    requests: {cpu: 5m, memory: 16Mi}
    limits: {memory: 128Mi}

# The Job with which `helm uninstall` takes Lazuli off the nodes. It runs where the controller may.
uninstall:
  enabled: true
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 512Mi}

monitoring:
  # These two need the Prometheus operator.
  serviceMonitor: false
  rules: false
  # A ConfigMap for Grafana's sidecar.
  dashboard: false
  # The labels by which your Prometheus selects monitors and rules.
  labels: {}
