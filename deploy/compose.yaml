# An application behind jarkeeper: docker compose -f deploy/compose.yaml up --build
# docs/deploy.md explains it.

services:
  jarkeeper:
    build: ..
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    environment:
      # No port is published, but the host and all on this network may connect.
      JARKEEPER_ALLOW: private
      JARKEEPER_PUBLISH_CA: /ca/ca.pem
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
      http_proxy: http://jarkeeper:3128
      https_proxy: http://jarkeeper:3128
      SSL_CERT_FILE: /ca/ca.pem
      CURL_CA_BUNDLE: /ca/ca.pem
    volumes:
      # The certificate alone. Its key is in the state volume.
      - ca:/ca:ro

volumes:
  state:
  ca:
