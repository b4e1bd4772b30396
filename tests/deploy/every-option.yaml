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
service: { type: NodePort, port: 8000, annotations: { example.com/note: "1" } }
ingress: { enabled: true, className: public, hosts: [relay.example, "*.relay.example"] }
autoscaling: { enabled: true }
podDisruptionBudget: { maxUnavailable: 25% }
networkPolicy:
  enabled: true
  from: [{ ipBlock: { cidr: 192.0.2.0/24 } }]
  adminFrom: [{ namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: monitoring } } }]
  egress: [{ ports: [{ port: 443 }] }]
serviceMonitor: { enabled: true, labels: { release: prometheus } }
serviceAccountName: relay
priorityClassName: high
podAnnotations: { example.com/note: "1" }
podLabels: { team: privacy }
nodeSelector: { kubernetes.io/os: linux }
tolerations: [{ key: edge, operator: Exists }]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{ matchExpressions: [{ key: edge, operator: Exists }] }]
