# A Prefect server, a Dask scheduler, its workers and the deployments on one host.
# Neither server asks for a password, so their ports are published on loopback only.
name: hcmm

x-service: &service
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  user: "${HCMM_USER:-1000:1000}"
  init: true
  restart: unless-stopped

x-data: &data "${HCMM_DATA:-../data}:/data"

services:
  server:
    <<: *service
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /tmp/pages
      PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE: prefect.server.concurrency.lease_storage.filesystem
    ports: ["127.0.0.1:4200:4200"]
    volumes: ["state:/state"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      start_period: 2m

  scheduler:
    <<: *service
    command: dask scheduler --port 8786 --dashboard-address :8787
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *service
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 2GiB --no-dashboard
    volumes: [*data]
    depends_on: [scheduler]
    deploy:
      replicas: 4

  flows:
    <<: *service
    command: hcmm-flows up --prefect-api http://server:4200/api --scheduler tcp://scheduler:8786
    environment:
      # The address that a browser on the host can open, for the links on a run's page.
      DASK_DISTRIBUTED__DASHBOARD__LINK: http://127.0.0.1:8787/status
    volumes: [*data]
    stop_grace_period: 1m
    depends_on:
      server: { condition: service_healthy }
      scheduler: { condition: service_started }

volumes:
  state:
