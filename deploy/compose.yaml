# Trains the project in the current folder, as docs/clusters.md describes.
name: rennala

x-project: &project
  image: ${COMPOSE_PROJECT_NAME}-project
  user: "${RENNALA_UID:-1000}" # the folder's owner
  volumes:
    - { type: bind, source: "${PWD}", target: /project }
  working_dir: /project
  shm_size: 8gb # a limit, for a DataLoader's processes

# A restart policy cannot tell exit codes apart, and a run that has failed would only fail again.
x-restarted: &restarted
  restart: on-failure
  entrypoint:
    - sh
    - -c
    - |
      rennala "$$@" &
      trap 'kill $$!; wait $$!; exit' TERM
      wait $$!
      code=$$?
      [ $$code = 1 ] || [ $$code = 2 ] || exit $$code
      echo "rennala failed with code $$code, so it is not started again" >&2
    - rennala

services:
  # Makes the keys. With bad input it fails, and nothing else starts.
  check:
    <<: *project
    pull_policy: never
    entrypoint: [sh, -c, '[ -e keys/server.key ] || rennala credentials keys; rennala "$$@"', rennala]
    command: [server, "${EXPERIMENT:-experiment.toml}", "--resume=${RUN:-runs/compose}", --check]

  server:
    <<: [*project, *restarted]
    build:
      context: ${PWD}
      dockerfile: ${RENNALA:-..}/deploy/project.Dockerfile
      target: packages
    depends_on:
      check: { condition: service_completed_successfully }
    command:
      - server
      - ${EXPERIMENT:-experiment.toml}
      - --resume=${RUN:-runs/compose}
      - --listen=0.0.0.0:7070
      - --credentials=keys/server.key
      - --metrics=0.0.0.0:9090
    ports: ["127.0.0.1:7070:7070", "127.0.0.1:9090:9090"]
    stop_grace_period: 1m

  worker:
    <<: [*project, *restarted]
    pull_policy: never
    depends_on: [server]
    command:
      - worker
      - server:7070
      - --problem=${EXPERIMENT:-experiment.toml}
      - --credentials=keys/worker.key
      - --wait=900
    environment:
      OMP_NUM_THREADS: ${THREADS:-1}
    # gpus: all
    deploy:
      replicas: 3
