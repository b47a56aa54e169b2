# traefik --configFile=traefik-static.yml
global:
  checkNewVersion: false
entryPoints:
  web:
    address: 127.0.0.1:8080
    forwardedHeaders:
      # Your load balancer, if you have one. Traefik drops the X-Forwarded headers of any other peer.
      trustedIPs: [192.0.2.10]
providers:
  file:
    filename: traefik.yml
