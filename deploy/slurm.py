"""A product on a SLURM cluster that the run creates, lets grow, and closes.

python deploy/slurm.py A B OUT [CRON]

With CRON it serves that schedule until Ctrl-C. Put your site's sizes and queue below.
"""

import sys

from hcmm_flows.matmul import coded_matmul

CLUSTER = {
    "cluster_class": "dask_jobqueue.SLURMCluster",
    "cluster_kwargs": {"cores": 16, "memory": "64GB", "walltime": "02:00:00", "queue": "compute"},
    "adapt_kwargs": {"minimum_jobs": 0, "maximum_jobs": 8},
    "timeout": 3600,  # the first job may wait in the queue for this long
}

if __name__ == "__main__":
    a, b, out, *cron = sys.argv[1:]
    parameters = {"a": a, "b": b, "out": out, **CLUSTER}
    if cron:
        coded_matmul.serve("slurm", cron=cron[0], parameters=parameters)
    else:
        coded_matmul(**parameters)
