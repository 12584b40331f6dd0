ARG BUILDER=docker.io/library/golang:1.26
ARG DISTROLESS=gcr.io/distroless/static-debian12:nonroot

# A release replaces this stage with GoReleaser's programs and licences, which are laid out alike.
FROM ${BUILDER} AS programs
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION=dev
# Without gRPC's trace pages the linker can drop unused methods, which are a third of the program.
RUN CGO_ENABLED=0 go build -tags grpcnotrace -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /linux/${TARGETARCH}/ ./cmd/...
RUN .ci/licenses /licenses

FROM ${DISTROLESS} AS distroless

# The drop-in alone, with the base, user and entrypoint of envoyproxy/ratelimit's image.
FROM distroless AS ratelimit
ARG TARGETARCH
COPY --from=programs /linux/${TARGETARCH}/ratelimit /bin/ratelimit
COPY --from=programs /licenses/ /licenses/
USER 65532:65532
EXPOSE 6070 8080 8081
ENTRYPOINT ["/bin/ratelimit"]

# The default. Nothing here is written to, so the root can be read-only.
FROM scratch AS tollgate
ARG TARGETARCH
COPY --from=distroless /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=programs /linux/${TARGETARCH}/ /bin/
COPY --from=programs /licenses/ /licenses/
COPY --from=distroless /usr/share/doc/ca-certificates/copyright /licenses/ca-certificates/
ENV PATH=/bin
USER 65534:65534
EXPOSE 8080 8081
ENTRYPOINT ["/bin/tollgate"]
