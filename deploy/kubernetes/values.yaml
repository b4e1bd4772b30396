# The chart values from which generate.py makes the manifests in this directory.
config:
  routes:
    - path: /
      gateway: https://gateway.example/.well-known/ohttp-gateway
service:
  type: LoadBalancer
tls:
  secretName: oblivious-relay-tls
