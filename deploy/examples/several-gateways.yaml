# Several gateways, told apart by host and by path, behind a TLS terminator on this machine.
listen:
  - address: 127.0.0.1:8080

trusted_proxies: [127.0.0.1]

routes:
  # By path, on any host.
  - path: /telemetry
    gateway: https://telemetry.example/.well-known/ohttp-gateway

  # By host.
  - host: search.relay.example
    gateway: https://search.example/gateway
    keys_url: https://search.example/ohttp-configs

  # By both. On its host, this wins over the first route.
  - host: staging.relay.example
    path: /telemetry
    gateway: https://staging.telemetry.example/.well-known/ohttp-gateway
    rate_limit:
      per_route: { rate: 100/s }
