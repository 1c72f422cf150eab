# Compose reads this only when it is run in this folder, for the demo, which needs no other image:
#   RENNALA_UID=$(id -u) docker compose up --build --scale worker=5
services:
  server:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: rennala
