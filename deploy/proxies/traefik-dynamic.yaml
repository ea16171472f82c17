# A dynamic configuration, for the file provider of Traefik 3.
# Traefik tidies a path with dot segments or doubled slashes before it asks, and its signature then fails.
# The entry point's `http.sanitizePath: false` stops that.
http:
  routers:
    site:
      rule: PathPrefix(`/`)
      middlewares: [saip]
      service: site
  middlewares:
    saip:
      forwardAuth:
        address: http://127.0.0.1:8082
        trustForwardHeader: false
        authResponseHeaders: [SAIP-Class, SAIP-Result, SAIP-Protocol, SAIP-Verified-Id, SAIP-Claimed-Id]
        # So that signatures over a body can be checked. Traefik then holds every body, and refuses a larger one.
        forwardBody: true
        maxBodySize: 1048576
  services:
    site:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
