# A community's relay for three Cashu mints. docs/community-relay.md sets one up.
listen:
  - address: "[::]:443"
    tls:
      acme: { domains: [relay.example] }

key_tunnels: true # `wrap` needs them

timeouts:
  response_head: 5m # paying an invoice can take minutes
  drain: 5m # so a restart waits for such a payment

publish_policy: true

routes:
  - path: /mint-a
    mint: https://mint-a.example

  - path: /mint-b
    mint: https://mint-b.example/Bitcoin

  # This mint does not advertise OHTTP, but has a gateway in front of it.
  - path: /mint-c
    gateway: https://ohttp.mint-c.example/gateway
    keys_url: https://ohttp.mint-c.example/ohttp-configs
