# Prometheus alert rules. Scrape the admin port with the job name oblivious-relay.
groups:
  - name: oblivious-relay
    rules:
      - alert: ObliviousRelayDown
        expr: absent(up{job="oblivious-relay"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No relay answers Prometheus.

      - alert: ObliviousRelayReplicaDown
        expr: up{job="oblivious-relay"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: ObliviousRelayGatewayUnreachable
        expr: |
          sum by (route) (rate(oblivious_relay_requests_total{source="relay", status=~"502|504"}[5m]))
            / sum by (route) (rate(oblivious_relay_requests_total[5m])) > 0.05
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of requests to {{ $labels.route }} get no answer from the gateway. oblivious_relay_errors_total has the cause."

      - alert: ObliviousRelayGatewayFailing
        expr: |
          sum by (route) (rate(oblivious_relay_requests_total{source="gateway", status=~"5.."}[5m]))
            / sum by (route) (rate(oblivious_relay_requests_total{source="gateway"}[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The gateway of {{ $labels.route }} answers over 5% of requests with a 5xx. Tell its operator."

      - alert: ObliviousRelayRouteFull
        expr: sum by (route) (rate(oblivious_relay_errors_total{cause="in_flight_limit"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.route }} keeps reaching limits.max_in_flight. Its gateway is slow, or the limit is too low."

      - alert: ObliviousRelayManyRateLimited
        expr: |
          sum by (route) (rate(oblivious_relay_rate_limited_total[5m]))
            / sum by (route) (rate(oblivious_relay_requests_total[5m])) > 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 25% of requests to {{ $labels.route }} are rate limited. This is a flood, or a proxy is missing from trusted_proxies."

      - alert: ObliviousRelayConnectionsNearLimit
        expr: oblivious_relay_client_connections / oblivious_relay_max_client_connections > 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of limits.max_connections."

      - alert: ObliviousRelayMemoryLimit
        expr: |
          increase(oblivious_relay_memory_cuts_total[10m]) > 0
            or sum without (route, cause) (increase(oblivious_relay_errors_total{cause="memory_short"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cuts or refuses requests to stay within limits.max_memory. This is an attack, or the limit is too low."

      - alert: ObliviousRelayReloadFailed
        expr: oblivious_relay_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new config and runs on the old one. It would not survive a restart."

      - alert: ObliviousRelayCertificateExpiring
        # A six-day certificate always has under 7 days left, so its last quarter counts.
        expr: |
          oblivious_relay_certificate_expiry_timestamp_seconds - time() < 7 * 86400
            unless oblivious_relay_certificate_expiry_timestamp_seconds - time()
              > (oblivious_relay_certificate_expiry_timestamp_seconds - oblivious_relay_certificate_not_before_timestamp_seconds) / 4
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "Certificate {{ $labels.certificate }} on {{ $labels.instance }} should have been renewed by now."

      - alert: ObliviousRelayRedisDown
        expr: oblivious_relay_redis_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis, so its rate limits are its own."
