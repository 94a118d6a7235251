# The monitor and Mosquitto and, with `--profile dashboards`, Telegraf, InfluxDB and Grafana.
# docs/operation.md and docs/dashboards.md tell how to make the files in secrets/.
name: streamer

x-service: &service
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  streamer:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - run
      - --config=/etc/streamer/streamer.toml
      - --data-dir=/var/lib/streamer
      - --feed=${STREAMER_FEED:-tcp://host.docker.internal:5555}
    environment:
      STREAMER_NOTIFY_URLS: ${STREAMER_NOTIFY_URLS:-}
    extra_hosts: ["host.docker.internal:host-gateway"]
    init: true
    stop_grace_period: 90s
    depends_on: [mosquitto]
    ports: ["127.0.0.1:8765:8765"]
    secrets: [mqtt-password, http-token]
    tmpfs: [/tmp]
    volumes:
      - ./compose.toml:/etc/streamer/streamer.toml:ro
      - data:/var/lib/streamer
      - kernels:/var/cache/streamer

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2
    user: "1883:1883"
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto/compose.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/acl:/mosquitto/config/acl:ro
      - ./secrets/passwords:/mosquitto/config/passwords:ro
      - broker:/mosquitto/data

  influxdb:
    <<: *service
    profiles: [dashboards]
    image: influxdb:2.7
    user: influxdb
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD_FILE: /run/secrets/admin_password
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN_FILE: /run/secrets/influx_token
      DOCKER_INFLUXDB_INIT_ORG: lab
      DOCKER_INFLUXDB_INIT_BUCKET: streamer
      INFLUXD_REPORTING_DISABLED: "true"
    secrets: [admin_password, influx_token]
    tmpfs: [/tmp]
    volumes:
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2

  telegraf:
    <<: *service
    profiles: [dashboards]
    # 1.32 to 1.37 stop storing after a failed reconnect.
    image: telegraf:1.38
    user: telegraf
    depends_on: [mosquitto, influxdb]
    secrets: [telegraf_password, influx_token]
    # Telegraf keeps its secrets in locked memory.
    ulimits: {memlock: 8388608}
    volumes:
      - ./telegraf/telegraf.conf:/etc/telegraf/telegraf.conf:ro

  grafana:
    <<: *service
    profiles: [dashboards]
    image: grafana/grafana:11.6.0
    depends_on: [influxdb]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/admin_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamer.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    secrets: [admin_password, influx_token]
    tmpfs: [/tmp]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/streamer.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/streamer.yaml:ro
      - ./grafana/streamer.json:/etc/grafana/dashboards/streamer.json:ro
      - grafana:/var/lib/grafana

secrets:
  mqtt-password:
    file: ./secrets/mqtt-password
  http-token:
    file: ./secrets/http-token
  # Telegraf allows no hyphen in a secret's name.
  telegraf_password:
    file: ./secrets/telegraf-password
  influx_token:
    file: ./secrets/influx-token
  admin_password:
    file: ./secrets/admin-password

volumes:
  data:
  kernels:
  broker:
  influxdb:
  influxdb-config:
  grafana:
