# Envoy cannot hash a key, so it looks it up as it is. Its rate limit is one bucket for all callers.
stats_config: { stats_matcher: { reject_all: true } }
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: @port@ } }
      filter_chains:
        - transport_socket:
            name: tls
            typed_config:
              "@type": @types@.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates:
                  - certificate_chain: { filename: @home@/certs/server.pem }
                    private_key: { filename: @home@/certs/server.key }
          filters:
            - name: http
              typed_config:
                "@type": @types@.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                generate_request_id: false
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: any
                      domains: ["*"]
                      routes: [{ match: { path: /api/v1/ingest }, route: { cluster: cloud } }]
                http_filters:
                  - name: credential
                    typed_config: @credential_filter@
                  - name: limit
                    typed_config:
                      "@type": @types@.filters.http.local_ratelimit.v3.LocalRateLimit
                      stat_prefix: agents
                      token_bucket: { max_tokens: 1000000, tokens_per_fill: 1000000, fill_interval: 1s }
                      filter_enabled: { runtime_key: enabled, default_value: { numerator: 100 } }
                      filter_enforced: { runtime_key: enforced, default_value: { numerator: 100 } }
                  - name: router
                    typed_config: { "@type": @types@.filters.http.router.v3.Router, dynamic_stats: false }
  clusters:
    - name: cloud
      load_assignment:
        cluster_name: cloud
        endpoints:
          - lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: @cloud@ } } } }]
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": @types@.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { @protocol@_protocol_options: {} }
      transport_socket:
        name: tls
        typed_config:
          "@type": @types@.transport_sockets.tls.v3.UpstreamTlsContext
          common_tls_context:
            alpn_protocols: [@alpn@]
            tls_params: { tls_maximum_protocol_version: TLSv1_3 }
            validation_context: { trusted_ca: { filename: @home@/certs/ca.pem } }
