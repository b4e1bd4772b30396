# Generated from the Helm chart by generate.py.
admin:
  address: 0.0.0.0:9458
listen:
- address: 0.0.0.0:8080
  tls:
    cert_file: /run/tls/tls.crt
    key_file: /run/tls/tls.key
log:
  format: json
routes:
- gateway: https://gateway.example/.well-known/ohttp-gateway
  path: /
timeouts:
  drain: 180s
  shutdown_delay: 15s
workers: 2
