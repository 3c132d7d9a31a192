# An application gets a logged-in origin at http://wiki:8080, with no CA and no proxy variable:
#
#   $EDITOR deploy/wiki-password.txt
#   chmod 400 deploy/wiki-password.txt && sudo chown 65532 deploy/wiki-password.txt
#   docker compose -f deploy/compose-login.yaml up --build

services:
  wiki:
    build: ..
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # Requests get 8 seconds to finish, and logouts 6 more.
    stop_grace_period: 15s
    # A wrong password turns the container unhealthy.
    healthcheck:
      test: [CMD, /jarkeeper, health, --logins]
      interval: 5s
      timeout: 6s
    secrets: [wiki_password]
    environment:
      # No port is published, but the host and all on this network may use the login.
      JARKEEPER_ALLOW: private
      JARKEEPER_LISTEN: 127.0.0.1:3128
      JARKEEPER_REVERSE: 0.0.0.0:8080=https://wiki.example.com
      JARKEEPER_REVERSE_HOST: wiki
      JARKEEPER_LOG_FORMAT: json
      # For deploy/prometheus.yaml. It serves nothing but /metrics.
      JARKEEPER_METRICS: 0.0.0.0:9128
      # Compose turns $$ into $, which leaves the secret to jarkeeper.
      JARKEEPER_CONFIG_TOML: |
        [[site]]
        host = "wiki.example.com"
        [site.login]
        page = "https://wiki.example.com/start"
        user = "alice"
        password = "$${file:/run/secrets/wiki_password}"
        on_failure = "error"
    volumes:
      - state:/state

  app:
    # Your application in place of these two lines.
    image: curlimages/curl
    command: ["-sS", "http://wiki:8080/start"]
    depends_on:
      wiki:
        condition: service_healthy

volumes:
  state:

secrets:
  # Compose mounts the file with its owner, which must be the image's user, 65532.
  wiki_password:
    file: ./wiki-password.txt
