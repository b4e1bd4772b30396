# A relay for Payjoin (BIP 77) wallets.
listen:
  - address: "[::]:443"
    tls:
      acme: { domains: [relay.example] }

key_tunnels: true # wallets fetch the directory's keys through CONNECT or a WebSocket

limits:
  max_request_body: 64KiB # requests are 8,192 bytes
  max_response_body: 64KiB

routes:
  # For wallets that name no directory. It also answers to /https://directory.example/.
  - name: directory
    gateway: https://directory.example/.well-known/ohttp-gateway

discovery:
  purposes: [payjoin]
