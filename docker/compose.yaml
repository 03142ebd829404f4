# A market with the embedded broker and SQLite, behind TLS and logins. See docs/deployment.md.
#
#   ECOGRID_HOST=market.example.org docker compose run --rm init
#   docker compose up --detach
name: ecogrid

x-ecogrid: &ecogrid
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    ECOGRID_ENTSOE_TOKEN: ${ECOGRID_ENTSOE_TOKEN:-}
    ECOGRID_STORE_PASSWORD: ${ECOGRID_STORE_PASSWORD:-}
  volumes:
    - market:/market
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Reaps the small process that ties the broker's life to the market's.
  init: true

services:
  init:
    <<: *ecogrid
    profiles: [setup]
    command: [init, --host, "${ECOGRID_HOST:-localhost}"]

  market:
    <<: *ecogrid
    command: [serve, --json-logs]
    ports: ["8883:8883", "8443:8443"]
    restart: unless-stopped
    stop_grace_period: 45s
    ulimits:
      nofile: 65536

volumes:
  market:
