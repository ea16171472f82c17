# A dynamic configuration, for the file provider of Traefik 3.3 or later.
# Traefik tidies a path with dot segments or doubled slashes before it asks, and its signature then fails.
# The entry point's `http.sanitizePath: false` stops that.
http:
  routers:
    site:
      rule: PathPrefix(`/`)
      middlewares: [saip-body-withheld, saip]
      service: site
    # Only a body that may be signed is held and sent to be checked, if it is under 2 MB. The others stream.
    # Traefik prefers the longer rule, so this one must begin with the rule above.
    site-signed-body:
      rule: >-
        PathPrefix(`/`)
        && !HeaderRegexp(`Content-Length`, `^([2-9][0-9]{6}|[0-9]{8,})$`)
        && (HeaderRegexp(`ApertoID-Signature`, `.`)
        || (HeaderRegexp(`Signature-Input`, `web-bot-auth`) && HeaderRegexp(`Signature-Input`, `content-digest`)))
      middlewares: [saip-body-sent, saip-with-body]
      service: site
  middlewares:
    # These two say how much of the body the edge does not get, in place of whatever the client says.
    saip-body-withheld:
      headers:
        customRequestHeaders: { X-Forwarded-Content-Length: unknown }
    saip-body-sent:
      headers:
        customRequestHeaders: { X-Forwarded-Content-Length: "0" }
    saip:
      forwardAuth: &edge
        address: http://127.0.0.1:8082
        trustForwardHeader: false
        # The answer lacks the last one, so Traefik removes it.
        authResponseHeaders:
          [SAIP-Class, SAIP-Result, SAIP-Protocol, SAIP-Verified-Id, SAIP-Claimed-Id, X-Forwarded-Content-Length]
    saip-with-body:
      forwardAuth:
        <<: *edge
        forwardBody: true
        maxBodySize: 2000000
  services:
    site:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
