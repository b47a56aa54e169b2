# Traefik's dynamic configuration. weir has gateway = "traefik".
http:
  middlewares:
    # A load balancer passes on a client's own copies of these, and Traefik would believe them.
    own-request:
      headers:
        customRequestHeaders: { X-Forwarded-Method: "", X-Forwarded-Uri: "", X-Forwarded-Host: "" }
    weir:
      forwardAuth:
        address: http://127.0.0.1:8082
        # This passes on the client behind a balancer. Keep `trustedIPs` in traefik-static.yml to the balancer.
        trustForwardHeader: true
  routers:
    app:
      rule: PathPrefix(`/`)
      middlewares: [own-request, weir]
      service: app
  services:
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
