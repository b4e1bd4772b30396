# For `promtool test rules`. Each alert has a series that fires it and a near miss that must not.
rule_files: [../../deploy/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: replicas go down one after the other
    interval: 1m
    input_series:
      - { series: 'up{job="oblivious-relay", instance="a"}', values: 0x30 }
      - { series: 'up{job="oblivious-relay", instance="b"}', values: 1x10 0x20 }
      - { series: 'up{job="other", instance="c"}', values: 1x30 }
    alert_rule_test:
      - { alertname: ObliviousRelayReplicaDown, eval_time: 4m }
      - alertname: ObliviousRelayReplicaDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: oblivious-relay, instance: a }
            exp_annotations: { summary: a does not answer Prometheus. }
      - { alertname: ObliviousRelayDown, eval_time: 10m }
      - alertname: ObliviousRelayDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No relay answers Prometheus. }

  - name: a 502 is blamed on whoever made it
    interval: 1m
    input_series:
      - { series: 'oblivious_relay_requests_total{route="cut", source="gateway", status="200"}', values: 0+94x30 }
      - { series: 'oblivious_relay_requests_total{route="cut", source="relay", status="502"}', values: 0+3x30 }
      - { series: 'oblivious_relay_requests_total{route="cut", source="relay", status="504"}', values: 0+3x30 }
      - { series: 'oblivious_relay_requests_total{route="sick", source="gateway", status="200"}', values: 0+94x30 }
      - { series: 'oblivious_relay_requests_total{route="sick", source="gateway", status="502"}', values: 0+6x30 }
      - { series: 'oblivious_relay_requests_total{route="fine", source="gateway", status="200"}', values: 0+92x30 }
      - { series: 'oblivious_relay_requests_total{route="fine", source="gateway", status="500"}', values: 0+4x30 }
      - { series: 'oblivious_relay_requests_total{route="fine", source="relay", status="502"}', values: 0+4x30 }
    alert_rule_test:
      - alertname: ObliviousRelayGatewayUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, route: cut }
            exp_annotations:
              summary: Over 5% of requests to cut get no answer from the gateway. oblivious_relay_errors_total has the cause.
      - alertname: ObliviousRelayGatewayFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, route: sick }
            exp_annotations:
              summary: The gateway of sick answers over 5% of requests with a 5xx. Tell its operator.

  - name: limits are reached
    interval: 1m
    input_series:
      - { series: 'oblivious_relay_errors_total{route="full", cause="in_flight_limit"}', values: 0+1x30 }
      - { series: 'oblivious_relay_errors_total{route="spike", cause="in_flight_limit"}', values: 0x15 500x15 }
      - { series: 'oblivious_relay_errors_total{route="fine", cause="client_gone"}', values: 0+9x30 }
      - { series: 'oblivious_relay_requests_total{route="flood"}', values: 0+100x30 }
      - { series: 'oblivious_relay_rate_limited_total{route="flood", limit="per_client"}', values: 0+30x30 }
      - { series: 'oblivious_relay_requests_total{route="fine"}', values: 0+100x30 }
      - { series: 'oblivious_relay_rate_limited_total{route="fine", limit="per_client"}', values: 0+20x30 }
      - { series: 'oblivious_relay_client_connections{instance="a"}', values: 81x30 }
      - { series: 'oblivious_relay_client_connections{instance="b"}', values: 79x30 }
      - { series: 'oblivious_relay_max_client_connections{instance="a"}', values: 100x30 }
      - { series: 'oblivious_relay_max_client_connections{instance="b"}', values: 100x30 }
    alert_rule_test:
      - alertname: ObliviousRelayRouteFull
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, route: full }
            exp_annotations:
              summary: full keeps reaching limits.max_in_flight. Its gateway is slow, or the limit is too low.
      - alertname: ObliviousRelayManyRateLimited
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, route: flood }
            exp_annotations:
              summary: Over 25% of requests to flood are rate limited. This is a flood, or a proxy is missing from trusted_proxies.
      - alertname: ObliviousRelayConnectionsNearLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a uses over 80% of limits.max_connections. }

  - name: one replica needs its operator
    interval: 1m
    input_series:
      - { series: 'oblivious_relay_last_reload_successful{instance="a"}', values: 0x30 }
      - { series: 'oblivious_relay_last_reload_successful{instance="b"}', values: 1x30 }
      - { series: 'oblivious_relay_redis_up{instance="a"}', values: 0x30 }
      - { series: 'oblivious_relay_redis_up{instance="b"}', values: 1x17 0x12 }
      # The test's clock starts at 0, so these are 6 and 8 days ahead.
      - { series: 'oblivious_relay_certificate_expiry_timestamp_seconds{instance="a", certificate="old"}', values: 518400x30 }
      - { series: 'oblivious_relay_certificate_expiry_timestamp_seconds{instance="b", certificate="new"}', values: 691200x30 }
    alert_rule_test:
      - alertname: ObliviousRelayReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a refused its new config and runs on the old one. It would not survive a restart.
      - alertname: ObliviousRelayRedisDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a cannot use Redis, so its rate limits are its own." }
      - alertname: ObliviousRelayCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, certificate: old }
            exp_annotations: { summary: Certificate old on a should have been renewed by now. }

  - name: six-day certificates, and memory
    interval: 1m
    input_series:
      # With 1 and 3 days left.
      - { series: 'oblivious_relay_certificate_expiry_timestamp_seconds{instance="a", certificate="late"}', values: 86400x30 }
      - { series: 'oblivious_relay_certificate_not_before_timestamp_seconds{instance="a", certificate="late"}', values: -432000x30 }
      - { series: 'oblivious_relay_certificate_expiry_timestamp_seconds{instance="b", certificate="due"}', values: 259200x30 }
      - { series: 'oblivious_relay_certificate_not_before_timestamp_seconds{instance="b", certificate="due"}', values: -259200x30 }
      - { series: 'oblivious_relay_memory_cuts_total{instance="a"}', values: 0x15 40x15 }
      - { series: 'oblivious_relay_memory_cuts_total{instance="b"}', values: 40x30 }
      - { series: 'oblivious_relay_errors_total{instance="c", route="r", cause="memory_short"}', values: 1x15 40x15 }
    alert_rule_test:
      - alertname: ObliviousRelayCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, certificate: late }
            exp_annotations: { summary: Certificate late on a should have been renewed by now. }
      - alertname: ObliviousRelayMemoryLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a cuts or refuses requests to stay within limits.max_memory. This is an attack, or the limit is too low.
          - exp_labels: { severity: warning, instance: c }
            exp_annotations:
              summary: c cuts or refuses requests to stay within limits.max_memory. This is an attack, or the limit is too low.
