# For amd64 and arm64: docker buildx build --platform linux/amd64,linux/arm64 -t jarkeeper .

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
VOLUME /state
EXPOSE 3128
HEALTHCHECK --interval=5s --timeout=6s CMD ["/jarkeeper", "health"]
ENTRYPOINT ["/jarkeeper"]
