# Traefik's dynamic configuration. weir has gateway = "traefik".
http:
  middlewares:
    weir:
      forwardAuth:
        address: http://127.0.0.1:8082
  routers:
    app:
      rule: PathPrefix(`/`)
      middlewares: [weir]
      service: app
  services:
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
