static_resources:
  listeners:
    - address: { socket_address: { address: @ADDRESS@, port_value: @PORT@ } }
      filter_chains:
        - transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              # No client resumes, so issuing tickets would be wasted work.
              disable_stateless_session_resumption: true
              disable_stateful_session_resumption: true
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_params: { tls_minimum_protocol_version: TLSv1_3 }
                tls_certificates:
                  - { certificate_chain: { filename: cert.pem }, private_key: { filename: key.pem } }
          filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: relay
                # Off, as Envoy's own advice on benchmarks has it, like dynamic_stats below.
                generate_request_id: false
                http_filters:
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      dynamic_stats: false
                      suppress_envoy_headers: true
                route_config:
                  virtual_hosts:
                    - name: relay
                      domains: ["*"]
                      # A hash table. A plain list of routes would be searched one by one.
                      matcher:
                        matcher_tree:
                          input:
                            name: path
                            typed_config:
                              "@type": type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput
                              header_name: ":path"
                          exact_match_map:
                            map: { @ROUTES@ }
  clusters:
    - name: gateway
      connect_timeout: 60s
      circuit_breakers:
        thresholds: [{ max_connections: 16384, max_pending_requests: 16384, max_requests: 16384 }]
      load_assignment:
        cluster_name: gateway
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: @GATEWAY_ADDRESS@, port_value: @GATEWAY_PORT@ }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { @GATEWAY_OPTIONS@: {} }
      transport_socket:
        name: tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          common_tls_context:
            alpn_protocols: [@GATEWAY_ALPN@]
            tls_params: { tls_minimum_protocol_version: TLSv1_3, tls_maximum_protocol_version: TLSv1_3 }
            validation_context:
              trusted_ca: { filename: ca.pem }
              match_typed_subject_alt_names: [{ san_type: DNS, matcher: { exact: localhost } }]
