# One image for the Prefect server, the flows, the Dask scheduler and its workers.
# From the top of the repository: docker build --file deploy/Dockerfile --tag hcmm-dask .
FROM python:3.11-slim

COPY pyproject.toml requirements.lock README.md LICENSE /source/
COPY hcmm_dask /source/hcmm_dask
COPY flows /source/flows
COPY deploy/dask.yaml /etc/dask/hcmm.yaml
COPY deploy/bin /usr/local/bin/

# Any user may write to /state, so that containers can run as the owner of the data.
RUN pip install --no-cache-dir --constraint /source/requirements.lock "/source[s3]" \
    && rm -r /source \
    && useradd --uid 1000 hcmm \
    && install --directory --mode 1777 /state /data

ENV HOME=/state \
    PREFECT_HOME=/state/prefect \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false

USER hcmm
WORKDIR /data
CMD ["hcmm", "--help"]
