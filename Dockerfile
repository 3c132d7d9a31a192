FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN RUSTFLAGS="-C target-feature=+crt-static" \
    cargo install --locked --path . --target host-tuple --root /out
RUN mkdir /state

# The binary is static, and has built-in roots for an image that has none.
FROM scratch
COPY --from=build /out/bin/jarkeeper /jarkeeper
COPY --from=build --chown=65532:65532 /state /state
USER 65532:65532
# It starts only once JARKEEPER_ALLOW or JARKEEPER_USERS says who may connect.
ENV JARKEEPER_LISTEN=0.0.0.0:3128 JARKEEPER_STATE_DIR=/state
VOLUME /state
EXPOSE 3128
ENTRYPOINT ["/jarkeeper"]
