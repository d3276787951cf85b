# In a checkout: docker build -f deploy/Dockerfile -t keyak-tunnel .
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /image/keyak-tunnel ./cmd/keyak-tunnel
RUN install -d -m 700 /control

FROM scratch
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /control /run/keyak-tunnel
# For a link over wss://, or through an https:// proxy.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
USER 65532:65532
ENTRYPOINT ["/keyak-tunnel"]
