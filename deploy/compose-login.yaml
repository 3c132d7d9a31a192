# An application gets a logged-in origin at http://wiki:8080, with no CA and no proxy variable:
#
#   WIKI_PASSWORD=… docker compose -f deploy/compose-login.yaml up --build

services:
  wiki:
    build: ..
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    environment:
      # No port is published, but the host and all on this network may use the login.
      JARKEEPER_ALLOW: private
      JARKEEPER_LISTEN: 127.0.0.1:3128
      JARKEEPER_REVERSE: 0.0.0.0:8080=https://wiki.example.com
      JARKEEPER_REVERSE_HOST: wiki
      JARKEEPER_LOG_FORMAT: json
      WIKI_PASSWORD: ${WIKI_PASSWORD:?}
      # Compose turns $$ into $, which leaves the secret to jarkeeper.
      JARKEEPER_CONFIG_TOML: |
        [[site]]
        host = "wiki.example.com"
        [site.login]
        page = "https://wiki.example.com/start"
        user = "alice"
        password = "$${WIKI_PASSWORD}"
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
