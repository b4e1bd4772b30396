# Azure confidential inferencing. docs/gateways.md has the details.
listen:
  - address: "[::]:443"
    tls:
      acme: { domains: [relay.example] }

publish_policy: true

routes:
  - name: inferencing
    path: /score
    gateway: https://inference.example/score # your endpoint's URL
    # A client's api-key identifies it to the gateway. To hide clients among each other, drop
    # api-key here and send one for all: headers: { api-key: "${AZURE_API_KEY}" }
    forward_request_headers: [api-key, x-attestation-token]
    forward_response_headers: [x-attestation-token]
    limits:
      max_request_body: 32MiB # audio uploads reach 25 MB
    timeouts:
      response_head: 10m
      body_idle: 2m
    rate_limit:
      per_client: { rate: 5/s }
