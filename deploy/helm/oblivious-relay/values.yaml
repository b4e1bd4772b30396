# The relay's own config file. Add `routes`, `discovery.purposes` or both.
# The chart reads its ports, probes and grace period from here. A change rolls the pods.
# Whoever can read a pod can read this, so take secrets from `secrets` or `env`.
config:
  # Without a CPU limit the relay would start a thread for each core of the node.
  workers: 2
  # The Service exposes the first listener. On an IPv6 cluster use "[::]:8080" and "[::]:9458".
  listen:
    - address: 0.0.0.0:8080
  admin:
    address: 0.0.0.0:9458
  log:
    format: json
  timeouts:
    # Time for load balancers to notice that a pod is leaving.
    shutdown_delay: 15s
    # Unless you set drain, it is the longest response_head and at least 180s, so that a
    # rollout waits for a slow payment. A pod exits as soon as its last request ends.

image:
  # No image is published: build deploy/Dockerfile and push it to your registry.
  repository: registry.example/oblivious-relay
  # Default: the chart's appVersion.
  tag: ""
  # sha256:...; wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Each replica has its own gateway connections: more replicas, smaller crowds.
replicaCount: 2

# Default: a rolling update with maxUnavailable 0 and maxSurge 1.
strategy: {}
minReadySeconds: 0
# Before an upgrade, a pod runs `oblivious-relay check` on the new config.
upgradeCheck:
  enabled: true

# The probes' timing, such as periodSeconds and failureThreshold.
# Default: every 2 s with a timeout of 2 s, and every 10 s with one of 5 s.
readinessProbe: {}
livenessProbe: {}

# Names of existing Secrets. Each key appears as the file /run/secrets/NAME/KEY.
secrets: []
# Sources for ${VAR} in the config, in the form that a container takes.
env: []
envFrom: []

tls:
  # An existing kubernetes.io/tls Secret. The Ingress serves it if there is
  # one; otherwise the relay's first listener does.
  secretName: ""

# Has cert-manager fill that Secret (default name: the Deployment's, plus -tls).
certificate:
  enabled: false
  dnsNames: []
  issuerRef: {}

service:
  type: ClusterIP
  # For LoadBalancer and NodePort. With Cluster, all the clients of a node share one rate limit.
  externalTrafficPolicy: Local
  # Default: 443 if the relay serves TLS, else 80.
  # port: 443
  # Also: nodePort, ipFamilyPolicy, ipFamilies, loadBalancerClass and loadBalancerSourceRanges.
  annotations: {}
  labels: {}

# A route of the Gateway API. The Gateway ends TLS. Needs config.trusted_proxies.
httpRoute:
  enabled: false
  parentRefs: []
  hostnames: []
  annotations: {}
  # For a whole request and its answer. Default: a little over the slowest route. 0s turns it off.
  timeout: ""

# Needs config.trusted_proxies.
ingress:
  enabled: false
  className: ""
  hosts: []
  annotations:
    # An access log is a list of the relay's clients.
    nginx.ingress.kubernetes.io/enable-access-log: "false"
    traefik.ingress.kubernetes.io/router.observability.accesslogs: "false"
    # Stream both ways, never send a request twice, and leave limits to the relay.
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-next-upstream: "off"
    nginx.ingress.kubernetes.io/proxy-body-size: "0"
    # Unless you set proxy-read-timeout, it follows the slowest route.
    # With a certificate, Traefik's router.tls is "true" unless you set it.

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 6
  # Percent of the CPU request.
  targetCPUUtilization: 80

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
  # Also: minAvailable, which replaces maxUnavailable, and unhealthyPodEvictionPolicy.

networkPolicy:
  enabled: false
  # Peers that may reach the public port. Empty: anyone.
  from: []
  # Peers that may reach the admin port. Empty: the pod's node, and with serviceMonitor, Prometheus.
  adminFrom: []
  # Egress rules, to which DNS is added. Empty: egress is not restricted.
  egress: []

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

prometheusRule:
  enabled: false
  labels: {}

resources:
  requests:
    cpu: 500m
    memory: 128Mi
  limits:
    memory: 1Gi

# Node labels to spread the pods over, where the cluster has room.
topologyKeys:
  - kubernetes.io/hostname
  - topology.kubernetes.io/zone
# Replaces those. An entry without a labelSelector gets this release's.
topologySpreadConstraints: []

# The relay runs as any user. Where the platform assigns one, set the three ids to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# For a cloud's workload identity. The relay needs no API token.
serviceAccount:
  create: false
  name: ""
  annotations: {}
  automount: false
serviceAccountName: ""

# Containers that the relay depends on, such as Tor. They start before it and stop after it.
# They need Kubernetes 1.29. Give each a startupProbe, or new pods take requests before it works.
sidecars: []
# Containers that get their signal to stop together with the relay.
extraContainers: []
extraVolumes: []
extraVolumeMounts: []
# Manifests, as objects or as text. They are rendered as templates.
extraObjects: []

nameOverride: ""
fullnameOverride: ""
commonLabels: {}
priorityClassName: ""
deploymentAnnotations: {}
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
dnsPolicy: ""
dnsConfig: {}
