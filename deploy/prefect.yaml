# Deployments for the work pool `hcmm`, whose workers have hcmm-dask installed.
# docs/deployment.md has the commands.
name: hcmm-dask

# The flows are imported from the installed package, so there is no code to fetch.
pull: []

deployments:
  - name: pooled
    entrypoint: hcmm_flows.matmul.coded_matmul
    work_pool:
      name: hcmm

  - name: pooled
    entrypoint: hcmm_flows.svd.coded_svd
    work_pool:
      name: hcmm

  - name: pooled-nightly
    entrypoint: hcmm_flows.batch.coded_matmul_batch
    work_pool:
      name: hcmm
    concurrency_limit: 1
    schedules:
      - slug: nightly
        cron: "0 2 * * *"
        timezone: UTC
        active: false # until the paths below are yours
    # Put your own paths here. They must mean the same on every host.
    parameters:
      a: "/data/inputs/{date}/*.zarr"
      b: "/data/weights.zarr"
      out: "/data/products/{date}/{name}.zarr"
