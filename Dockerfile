# docker build -t weir .
# docker run -p 8080:8080 -v "$PWD/config:/etc/weir:ro" weir
#
# config/weir.toml must listen on ":8080" and not on 127.0.0.1, and needs `admin` for the health check.
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --features sidecar --bin weir
# The image has the binary, the libraries that it links, the public root certificates, and a folder for SQLite.
RUN install -D --strip target/release/weir /image/usr/bin/weir \
    && ldd /image/usr/bin/weir | grep -o '/[^ ]*' | xargs -I {} install -D {} /image{} \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
    && install -d -o 65532 -g 65532 /image/var/lib/weir

FROM scratch
COPY --from=build /image /
USER 65532:65532
WORKDIR /var/lib/weir
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s CMD ["/usr/bin/weir", "health", "--config", "/etc/weir/weir.toml"]
ENTRYPOINT ["/usr/bin/weir"]
CMD ["run", "--config", "/etc/weir/weir.toml", "--watch"]
