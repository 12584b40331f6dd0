# docker compose up --build, then: curl -i -H 'x-developer: alice' localhost:10000/export
services:
  redis:
    image: redis:7-alpine

  tollgate:
    build: ../..
    command: [serve, --rules, /etc/tollgate/rules.yaml, --redis-url, "redis://redis:6379"]
    read_only: true
    # The directory, because a mounted file does not follow an editor's rename.
    volumes: [".:/etc/tollgate:ro"]
    ports: ["127.0.0.1:10000:10000", "127.0.0.1:8080:8080"]
    depends_on: [redis]

  envoy:
    image: envoyproxy/envoy:v1.40.0
    volumes: ["./envoy.yaml:/etc/envoy/envoy.yaml:ro"]
    # Sharing Tollgate's network lets one envoy.yaml work here and without Docker.
    network_mode: service:tollgate
