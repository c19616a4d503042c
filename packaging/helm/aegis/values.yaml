image:
  # Required: where you have pushed the image that the Containerfile builds.
  repository: ""
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# A node's value for this label, `observe` or `enforce`, picks its mode.
modeLabel: aegis-mode
# The mode of every other node.
defaultMode: observe

# Pods that are never slowed, even if events are lost. A pod's own labels count for nothing, since its author sets them.
neverSlow:
  namespaces: []
  # And the namespaces that have all of these labels, when the chart is installed or upgraded.
  namespaceLabels: {}

# The text of aegis.toml.
config: ""
# Also find auditd, which takes the host's network and two more capabilities.
auditd: false
# For metrics, health and readiness. On a node booted with ipv6.disable=1, use 0.0.0.0.
address: "[::]"
port: 9464
logFormat: json

# No CPU limit: a daemon that is throttled finds collectors late.
resources:
  requests: { cpu: 10m, memory: 64Mi }
  limits: { memory: 256Mi }
# A node that is switched off is not ready, and counts against this.
updateStrategy:
  rollingUpdate: { maxUnavailable: 10% }
priorityClassName: system-node-critical
nodeSelector:
  kubernetes.io/os: linux
tolerations:
  - operator: Exists
podAnnotations: {}
