# A cluster on one machine. It has no TLS, so its ports are published on loopback only.
#   docker compose -f deploy/docker/compose.yaml up --build --scale worker=4
name: sarflow

x-sarflow: &sarflow
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  init: true
  restart: on-failure
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *sarflow
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]

  worker:
    <<: *sarflow
    command:
      [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GB, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    deploy:
      replicas: 2
