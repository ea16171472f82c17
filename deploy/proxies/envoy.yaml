static_resources:
  listeners:
    - address: { socket_address: { address: 0.0.0.0, port_value: 8080 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: site
                use_remote_address: true
                route_config:
                  request_headers_to_add:
                    - header: { key: x-forwarded-host, value: "%REQ(:AUTHORITY)%" }
                      append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  virtual_hosts:
                    - name: site
                      domains: ["*"]
                      routes:
                        # Only a body that may be signed is held and sent to be checked. The others stream.
                        # `body: sent` tells the edge that a request that comes without a body has none.
                        - match: { prefix: /, headers: [{ name: apertoid-signature, present_match: true }] }
                          route: { cluster: site }
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                with_request_body: { max_request_bytes: 1048576, pack_as_bytes: true }
                                context_extensions: { body: sent }
                        - match:
                            prefix: /
                            headers:
                              - { name: signature-input, string_match: { contains: web-bot-auth } }
                              - { name: signature-input, string_match: { contains: content-digest } }
                          route: { cluster: site }
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                with_request_body: { max_request_bytes: 1048576, pack_as_bytes: true }
                                context_extensions: { body: sent }
                        - match: { prefix: / }
                          route: { cluster: site }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      # Otherwise Envoy joins a header's lines, and a second SAIP line could not be told.
                      encode_raw_headers: true
                      status_on_error: { code: 503 }
                      grpc_service:
                        envoy_grpc: { cluster_name: saip-edge }
                        # The default of 200 ms is too short for a key that has yet to be looked up.
                        timeout: 10s
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: site
      load_assignment:
        cluster_name: site
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } }
    - name: saip-edge
      load_assignment:
        cluster_name: saip-edge
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8083 } } }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
