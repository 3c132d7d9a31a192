# docker build -t jarkeeper:0.3.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN RUSTFLAGS="-C target-feature=+crt-static" cargo install --locked --path . --target host-tuple --root /out \
    && mkdir -p /folders/state /folders/ca

# The binary is static, and has built-in roots for an image that has none.
FROM scratch
COPY --from=build /out/bin/jarkeeper /jarkeeper
# A new volume takes the owner of the folder that it is mounted on.
COPY --from=build --chown=65532:65532 /folders/ /
USER 65532:65532
# It starts only once JARKEEPER_ALLOW or JARKEEPER_USERS says who may connect.
ENV JARKEEPER_LISTEN=0.0.0.0:3128 JARKEEPER_STATE_DIR=/state
# PATH is for `docker exec NAME jarkeeper`. `container` makes our messages fit a container.
ENV PATH=/ container=oci
VOLUME /state
EXPOSE 3128
HEALTHCHECK --interval=5s --timeout=6s CMD ["/jarkeeper", "health"]
ENTRYPOINT ["/jarkeeper"]
