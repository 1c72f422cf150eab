# In this folder:
#   rennala credentials keys
#   RENNALA_UID=$(id -u) docker compose up --build --scale worker=5
name: rennala

x-common: &common
  image: rennala
  user: "${RENNALA_UID:-1000}" # the keys' owner
  restart: on-failure # a finished run exits 0, and stays finished

services:
  server:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - server
      - /experiment.toml
      - --listen=0.0.0.0:7070
      - --credentials=/run/secrets/server
      - --resume=/runs/run
      - --metrics=0.0.0.0:9090
    secrets: [server]
    volumes:
      - runs:/runs
      - ./experiment.toml:/experiment.toml:ro
    ports: ["127.0.0.1:7070:7070", "127.0.0.1:9090:9090"]
    stop_grace_period: 1m

  worker:
    <<: *common
    pull_policy: never
    command: [worker, "server:7070", --credentials=/run/secrets/worker]
    secrets: [worker]
    environment:
      OMP_NUM_THREADS: "1"
    deploy:
      replicas: 3

volumes:
  runs:

secrets:
  server:
    file: keys/server.key
  worker:
    file: keys/worker.key
