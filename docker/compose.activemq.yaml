# A market on ActiveMQ and PostgreSQL. See docs/deployment.md, also for the three passwords.
#
#   export COMPOSE_FILE=compose.activemq.yaml
#   docker compose run --rm init
#   docker compose up --detach
name: ecogrid-activemq

x-confined: &confined
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true

x-ecogrid: &ecogrid
  <<: *confined
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    ECOGRID_BROKER_PASSWORD: ${ECOGRID_PUBLISHER_PASSWORD:?set it in docker/.env}
    ECOGRID_STORE_PASSWORD: ${ECOGRID_STORE_PASSWORD:?set it in docker/.env}
    ECOGRID_ENTSOE_TOKEN: ${ECOGRID_ENTSOE_TOKEN:-}
  volumes:
    - market:/market
  depends_on:
    postgres:
      condition: service_healthy

services:
  init:
    <<: *ecogrid
    profiles: [setup]
    command:
      - init
      - --host=${ECOGRID_HOST:-localhost}
      - --broker=tcp://activemq:61616
      - --broker-user=publisher
      - --store=postgresql://ecogrid@postgres:5432/ecogrid

  market:
    <<: *ecogrid
    command: [serve, --json-logs]
    ports: ["8443:8443"]
    restart: unless-stopped
    stop_grace_period: 45s

  activemq:
    <<: *confined
    build: activemq
    environment:
      ECOGRID_PUBLISHER_PASSWORD: ${ECOGRID_PUBLISHER_PASSWORD:?set it in docker/.env}
      ECOGRID_PARTY_PASSWORD: ${ECOGRID_PARTY_PASSWORD:?set it in docker/.env}
    # These have no TLS, so they stay on this machine.
    ports: ["127.0.0.1:61616:61616", "127.0.0.1:61613:61613", "127.0.0.1:1883:1883"]
    restart: unless-stopped

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: ecogrid
      POSTGRES_DB: ecogrid
      POSTGRES_PASSWORD: ${ECOGRID_STORE_PASSWORD:?set it in docker/.env}
    volumes:
      - store:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the server that sets up a new database listens on a socket file alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=ecogrid]
      interval: 5s
      retries: 30
    restart: unless-stopped

volumes:
  market:
  store:
