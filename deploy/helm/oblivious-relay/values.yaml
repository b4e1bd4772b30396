# The relay's own config file. Add `routes`, `discovery.purposes` or both.
# The chart reads its ports, probes and grace period from here.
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
    # As long as response_head, so that a rollout waits for a slow payment.
    # A pod exits as soon as its last request ends.
    drain: 180s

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
  # LoadBalancer and NodePort get externalTrafficPolicy: Local, which keeps client addresses.
  type: ClusterIP
  # Default: 443 if the relay serves TLS, else 80.
  # port: 443
  annotations: {}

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
    nginx.ingress.kubernetes.io/proxy-read-timeout: "190"

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 6
  # Percent of the CPU request.
  targetCPUUtilization: 80

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

networkPolicy:
  enabled: false
  # Peers that may reach the public port. Empty: anyone.
  from: []
  # Peers that may reach the admin port. Empty: none but the pod's node.
  adminFrom: []
  # Egress rules, to which DNS is added. Empty: egress is not restricted.
  egress: []

serviceMonitor:
  enabled: false
  interval: 30s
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

# For a cloud's workload identity. No API token is mounted either way.
serviceAccountName: ""
priorityClassName: ""
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
