# Traefik's dynamic configuration. weir has gateway = "traefik".
http:
  middlewares:
    # Clear these headers. A load balancer forwards a client's own copies, and Traefik would believe them.
    own-request:
      headers:
        customRequestHeaders: { X-Forwarded-Method: "", X-Forwarded-Uri: "", X-Forwarded-Host: "" }
    weir:
      forwardAuth:
        address: http://127.0.0.1:8082
        # Tells weir the client's address behind a load balancer. List only the balancer under `trustedIPs` in
        # traefik-static.yml.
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
