"""The cluster that a run creates for itself."""

import sys

import pytest

from hcmm_dask import ClusterError, InputError
from hcmm_flows.clusters import cluster_class, cluster_of

LOCAL = {
    "n_workers": 0,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "processes": False,
    "protocol": "tcp://",
}


def parameters(**given):
    names = "scheduler", "workers", "cluster_class", "cluster_kwargs", "adapt_kwargs"
    return dict.fromkeys(names) | given


@pytest.mark.parametrize(
    "name",
    ["os.getcwd", "this.Cluster", "distributed.Client", "distributed.SpecCluster", "LocalCluster"],
)
def test_only_cluster_classes_are_accepted_and_nothing_else_is_imported(name):
    with pytest.raises(InputError, match="give a Dask cluster class"):
        cluster_class(name)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    "arguments",
    [{"preload": "print()"}, {"scheduler_kwargs": {"preload": []}}, {"worker_class": "x"}],
)
def test_arguments_that_name_code_are_refused(arguments):
    given = parameters(cluster_class="distributed.LocalCluster", cluster_kwargs=arguments)
    with pytest.raises(InputError, match="names code to run"), cluster_of(given):
        pass


@pytest.mark.parametrize(
    "given",
    [{"adapt_kwargs": {"maximum": 2}}, {"cluster_class": "x.Y", "scheduler": "tcp://127.0.0.1:1"}],
)
def test_parameters_that_do_not_go_together(given):
    with pytest.raises(InputError, match="cluster_class"), cluster_of(parameters(**given)):
        pass


def test_a_cluster_that_cannot_be_created_shows_none_of_its_arguments():
    arguments = LOCAL | {"memory_limit": "made-up-secret", "n_workers": 1}
    given = parameters(cluster_class="distributed.LocalCluster", cluster_kwargs=arguments)
    with pytest.raises(ClusterError, match="cannot create") as caught, cluster_of(given):
        pass
    assert "made-up-secret" not in str(caught.value)


def test_the_cluster_is_closed_however_the_run_ends():
    given = parameters(
        cluster_class="dask.distributed.LocalCluster",
        cluster_kwargs=LOCAL,
        adapt_kwargs={"maximum": 1},
    )

    def run():
        with cluster_of(given) as client:
            clusters.append(client.cluster)
            assert client.submit(abs, -1).result() == 1
            raise KeyboardInterrupt

    clusters = []
    with pytest.raises(KeyboardInterrupt):
        run()
    assert clusters[0].status.name == "closed"
