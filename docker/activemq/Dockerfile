# Debian's ActiveMQ, which is the one that the tests run.
FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        activemq default-jre-headless libmqtt-client-java \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /broker
# Without these, the MQTT connector listens and never answers.
RUN mkdir lib \
    && ln -s /usr/share/java/mqtt-client.jar /usr/share/java/hawtdispatch.jar \
        /usr/share/java/hawtdispatch-transport.jar lib/
COPY activemq.xml log4j.properties ./
USER activemq
EXPOSE 1883 61613 61616
CMD ["java", "-Xmx2g", "-Dactivemq.home=/usr/share/activemq", "-Dactivemq.base=/broker", \
     "-Dactivemq.conf=/broker", "-Dactivemq.data=/tmp/activemq", \
     "-jar", "/usr/share/activemq/bin/activemq.jar", "start", "xbean:file:/broker/activemq.xml"]
