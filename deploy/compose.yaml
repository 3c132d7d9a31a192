# An application behind jarkeeper: docker compose -f deploy/compose.yaml up --build
# docs/guides/deploy.md explains it.

services:
  jarkeeper:
    build: ..
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # Requests get 8 seconds to finish, and logouts 6 more.
    stop_grace_period: 15s
    environment:
      # No port is published, but the host and all on this network may connect.
      JARKEEPER_ALLOW: private
      JARKEEPER_PUBLISH_CA: /ca/ca.pem
      JARKEEPER_PUBLISH_BUNDLE: /ca/bundle.pem
      JARKEEPER_LOG_FORMAT: json
    volumes:
      - state:/state
      - ca:/ca

  app:
    # Your application in place of these two lines.
    image: curlimages/curl
    command: ["-sS", "https://example.com/"]
    depends_on:
      jarkeeper:
        condition: service_healthy
    environment:
      http_proxy: &proxy http://jarkeeper:3128
      https_proxy: *proxy
      HTTP_PROXY: *proxy
      HTTPS_PROXY: *proxy
      # The application itself. Add the other services that need no cookies.
      no_proxy: &direct localhost,127.0.0.1,::1,app
      NO_PROXY: *direct
      # Our CA, and the usual roots for what does not come through us.
      SSL_CERT_FILE: /ca/bundle.pem
      CURL_CA_BUNDLE: /ca/bundle.pem
      REQUESTS_CA_BUNDLE: /ca/bundle.pem
      NODE_EXTRA_CA_CERTS: /ca/ca.pem
      NODE_USE_ENV_PROXY: "1"
    volumes:
      # Certificates alone. The key is in the state volume.
      - ca:/ca:ro

volumes:
  state:
  # jarkeeper fills it at each start. Its owner is fixed here, since a plain volume goes to
  # whichever container mounts it first.
  ca:
    driver_opts:
      type: tmpfs
      device: tmpfs
      o: uid=65532,gid=65532,mode=0755
