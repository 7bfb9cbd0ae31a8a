# From the repository's root:
#   docker build -f deploy/Dockerfile -t headrace .
#   docker build -f deploy/Dockerfile -t headrace-executor --target executor .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked -p headrace

FROM debian:bookworm-slim AS base
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 7420 -g 7420 /data
COPY --from=build /src/target/release/headrace /usr/local/bin/headrace
ENV HEADRACE_DATA=/data
VOLUME /data
ENTRYPOINT ["headrace"]

# Actions use this image's tools, so add those that your builds need. The executor is root so
# that it can build sandboxes; actions run as nobody.
FROM base AS executor
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends build-essential python3 zip \
    && rm -rf /var/lib/apt/lists/*
CMD ["executor"]

FROM base AS server
USER 7420:7420
# A published port does not reach the container's loopback. On these addresses a server refuses to
# start unless its config has tokens, or HEADRACE_INSECURE is set.
ENV HEADRACE_LISTEN=0.0.0.0:7420
ENV HEADRACE_HTTP=0.0.0.0:7421
ENV HEADRACE_GRPC=0.0.0.0:8980
EXPOSE 7420 7421 8980
CMD ["engine"]
