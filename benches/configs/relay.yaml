# Every guarantee is on. The limits are set high, so that they are checked but never reached.
workers: @WORKERS@
listen:
  - address: @ADDRESS@:@PORT@
    tls: { cert_file: cert.pem, key_file: key.pem }
admin: { address: "127.0.0.1:0" }
log: { format: json }
limits:
  max_connections_per_client: 16384
  max_in_flight: 8192
  max_request_body: @MAX_BODY_MIB@MiB
  @MAX_MEMORY@
timeouts: { connect: 60s, request_head: 60s }
rate_limit:
  per_client: { rate: 10000000/s }
routes:
@ROUTES@
