image:
  # Required: where you pushed the image that the Dockerfile builds.
  repository: ""
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets, needed here and in each namespace of agents.
  pullSecrets: []

# Without it the release holds only `connectors`, for an installation that is elsewhere.
controlPlane:
  enabled: true

clusterDomain: cluster.local
# How long a permission that the operator signs lasts unless it is renewed.
lease: 30m
# An OTLP/gRPC collector for the gateways' traces.
otlpEndpoint: ""

audit:
  # In days, such as 90d: a CronJob prunes older records. Empty: they are kept for ever.
  retention: ""
  schedule: "17 3 * * *"

injection:
  # resolver or transparent. The annotation gatepass.dev/mode overrides it.
  mode: resolver
  # Start agents even where the network plugin ignores NetworkPolicy. They can then go round the gateway.
  allowUnenforcedNetworkPolicy: false
  resources:
    requests: {cpu: 10m, memory: 64Mi}

# Which Secrets of other namespaces the operator may read for DBServices, Backends and AAuthPolicies.
# It may always read those named gatepass-credentials, and those that a tenant's Role grants it.
credentials:
  # Further names, in any namespace.
  secretNames: []
  # Every Secret of the cluster, by name. Whoever controls the operator then has them all.
  anySecret: false

# The Gateway named `default`.
gateway:
  enabled: true
  spec: {}

# By name. docs/chart.md has their settings.
connectors: {}
#  memory:
#    namespace: shop
#    config:
#      backends:
#        - {name: api, url: "http://memory.shop:8080"}

operator:
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 128Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

authority:
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 96Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

database:
  # A Secret with the URL of a database's owner. Empty: the bundled Postgres.
  existingSecret: ""
  existingSecretKey: url

# The bundled Postgres.
postgres:
  storage: 10Gi
  # Empty: the cluster's default class.
  storageClass: ""
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

monitoring:
  serviceMonitor:
    enabled: false
    labels: {}
  rules:
    enabled: false
    labels: {}
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
