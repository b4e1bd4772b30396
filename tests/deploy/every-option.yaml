# Chart values that turn on everything optional.
config:
  trusted_proxies: [192.0.2.0/24]
  limits: { max_request_body: 1048576 }
  rate_limit: { per_route: off, max_clients: 1000000 }
  routes:
    - path: /
      gateway: https://gateway.example/ohttp
image: { digest: "sha256:0000000000000000000000000000000000000000000000000000000000000000" }
imagePullSecrets: [{ name: registry }]
secrets: [limits, gateway.token]
env: [{ name: REGION, value: west }]
envFrom: [{ secretRef: { name: api-keys } }]
certificate: { enabled: true, dnsNames: [relay.example], issuerRef: { name: public, kind: ClusterIssuer } }
service:
  type: LoadBalancer
  port: 8000
  nodePort: 30443
  ipFamilyPolicy: PreferDualStack
  loadBalancerClass: example.com/own
  loadBalancerSourceRanges: [192.0.2.0/24]
  annotations: { example.com/note: "1" }
  labels: { exposed: "yes" }
httpRoute: { enabled: true, parentRefs: [{ name: public }], hostnames: [relay.example] }
ingress: { enabled: true, className: public, hosts: [relay.example, "*.relay.example"] }
autoscaling: { enabled: true }
podDisruptionBudget: { maxUnavailable: 25%, unhealthyPodEvictionPolicy: AlwaysAllow }
networkPolicy:
  enabled: true
  from: [{ ipBlock: { cidr: 192.0.2.0/24 } }]
  adminFrom: [{ namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: monitoring } } }]
  egress: [{ ports: [{ port: 443 }] }]
serviceMonitor: { enabled: true, labels: { release: prometheus } }
prometheusRule: { enabled: true, labels: { release: prometheus } }
serviceAccountName: relay
serviceAccount: { create: true, annotations: { example.com/role: relay } }
commonLabels: { cost: privacy }
sidecars: [{ name: tor, image: registry.example/tor }]
extraContainers: [{ name: agent, image: registry.example/agent }]
extraVolumes: [{ name: roots, configMap: { name: roots } }]
extraVolumeMounts: [{ name: roots, mountPath: /run/roots }]
extraObjects: [{ apiVersion: v1, kind: Secret, metadata: { name: "{{ .Release.Name }}-extra" } }]
topologySpreadConstraints: [{ topologyKey: rack, maxSkew: 1, whenUnsatisfiable: DoNotSchedule }]
strategy: { rollingUpdate: { maxSurge: 50% } }
minReadySeconds: 10
readinessProbe: { periodSeconds: 5 }
livenessProbe: { failureThreshold: 6 }
dnsPolicy: ClusterFirst
dnsConfig: { options: [{ name: ndots, value: "1" }] }
deploymentAnnotations: { example.com/owner: privacy }
priorityClassName: high
podAnnotations: { example.com/note: "1" }
podLabels: { team: privacy }
nodeSelector: { kubernetes.io/os: linux }
tolerations: [{ key: edge, operator: Exists }]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{ matchExpressions: [{ key: edge, operator: Exists }] }]
