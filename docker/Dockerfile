# From the top of the checkout: docker build --file docker/Dockerfile --tag ecogrid .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY src src
COPY xsd xsd
RUN python -m venv /opt/ecogrid \
    && /opt/ecogrid/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres]"

FROM python:3.11-slim-bookworm
# `ecogrid backup` needs pg_dump, of the server's major version or a later one. This is 15.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends postgresql-client \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --home-dir /market --shell /usr/sbin/nologin ecogrid \
    && install --directory --owner ecogrid --group ecogrid --mode 700 /market /data
COPY --from=build /opt/ecogrid /opt/ecogrid
ENV PATH=/opt/ecogrid/bin:$PATH ECOGRID_DIR=/market
USER 10001:10001
WORKDIR /market
VOLUME /market
EXPOSE 8443 8883
# Unhealthy means that the market has an alarm.
HEALTHCHECK --interval=60s --timeout=30s --start-period=60s CMD ["ecogrid", "status"]
ENTRYPOINT ["ecogrid"]
CMD ["serve"]
