# cp env.example .env, fill it in, put your caster in compose.toml, then: docker compose up -d --build
# Ports are published on loopback only. The page, Prometheus and Alertmanager have no login.
name: streamion

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: ["/tmp:mode=1777"]
  logging:
    driver: local

services:
  streamion:
    <<: *confined
    image: streamion:0.2.0
    build:
      context: ..
      dockerfile: services/Dockerfile
    environment:
      CASTER_PASSWORD: ${CASTER_PASSWORD:?set it in .env}
      MQTT_PASSWORD: ${MQTT_STREAMION_PASSWORD:?set it in .env}
      SSR_PASSWORD: ${SSR_PASSWORD:?set it in .env}
    volumes:
      - ./compose.toml:/etc/streamion/streamion.toml:ro
      - streamion:/var/lib/streamion
    # For MQTT over WebSocket add "127.0.0.1:9001:9001", and websocket = "0.0.0.0:9001" under [mqtt] in compose.toml.
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:2102:2102"]
    depends_on: [mosquitto]
    stop_grace_period: 30s
    mem_limit: 2g
    ulimits:
      nofile: 65536
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.build_opener(r.ProxyHandler({})).open("http://127.0.0.1:8080/healthz")
      interval: 30s
      timeout: 10s
      start_period: 2m

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.20
    user: "1883:1883"
    entrypoint: [sh, /mosquitto/config/start.sh]
    environment:
      MQTT_STREAMION_PASSWORD: ${MQTT_STREAMION_PASSWORD:?set it in .env}
      MQTT_INGEST_PASSWORD: ${MQTT_INGEST_PASSWORD:?set it in .env}
      MQTT_SUBSCRIBER_PASSWORD: ${MQTT_SUBSCRIBER_PASSWORD:?set it in .env}
    volumes:
      - ./mosquitto:/mosquitto/config:ro
    ports: ["127.0.0.1:1883:1883"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v2.55.1
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    <<: *confined
    image: prom/alertmanager:v0.27.0
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --cluster.listen-address=
    volumes:
      - ./alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager
    ports: ["127.0.0.1:9093:9093"]

  grafana:
    <<: *confined
    image: grafana/grafana:11.3.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ../dashboards/provisioning:/etc/grafana/provisioning:ro
      - ../dashboards/ionosphere.json:/var/lib/grafana/dashboards/ionosphere.json:ro
      - ../dashboards/operations.json:/var/lib/grafana/dashboards/operations.json:ro
      - ../dashboards/station.json:/var/lib/grafana/dashboards/station.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

volumes:
  streamion:
  prometheus:
  alertmanager:
  grafana:
