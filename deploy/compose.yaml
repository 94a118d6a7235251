# The monitor and Mosquitto. docs/operation.md tells how to make the two files in secrets/.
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
    secrets: [mqtt-password]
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

secrets:
  mqtt-password:
    file: ./secrets/mqtt-password

volumes:
  data:
  kernels:
  broker:
