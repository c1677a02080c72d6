# packaging/build binaries && docker build -t baton .
# Any base with /bin/sh will do. Choose one that has what your hooks call.
ARG BASE_IMAGE=alpine:3
FROM ${BASE_IMAGE}

# BuildKit sets this. With the legacy builder on arm64, pass --build-arg TARGETARCH=arm64.
ARG TARGETARCH
COPY dist/baton-linux-${TARGETARCH:-amd64} /usr/bin/baton

# Healthy means that baton answers, so a standby is healthy too.
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD baton ping || exit 1

# baton is its own init. It runs as root, because Docker gives added capabilities to no other user.
ENTRYPOINT ["/usr/bin/baton"]
CMD ["run"]
