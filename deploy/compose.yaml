# A station; with `--profile feeder`, a coordinator and its Mosquitto too. docs/installing.md has the steps.
name: stationd

x-service: &service
  # The owner of ./data.
  user: "${STATIOND_USER:-1000:1000}"
  # Each `listen` key then means what it says, and login limits see the clients' own addresses.
  network_mode: host
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  ulimits: { nofile: 16384, core: 0 }
  logging: { driver: local }

x-build: &build
  context: ..
  dockerfile: deploy/Dockerfile

services:
  station:
    <<: *service
    build: *build
    command: [run, site.toml]
    volumes: ["./data/station:/data"]
    # For Modbus RTU, with the number of the group that owns the port:
    # devices: ["/dev/ttyUSB0:/dev/ttyUSB0"]
    # group_add: ["20"]

  coordinator:
    <<: *service
    profiles: [feeder]
    build: *build
    command: [coordinator, feeder.toml]
    volumes: ["./data/coordinator:/data"]
    depends_on: [mosquitto]

  mosquitto:
    <<: *service
    profiles: [feeder]
    image: eclipse-mosquitto:2
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./data/mosquitto:/etc/mosquitto/stationd:ro
