"""The flows' forms, and what becomes of the values that are typed into them."""

import inspect
from pathlib import Path

import pytest

from hcmm_flows.batch import coded_matmul_batch
from hcmm_flows.matmul import ProductKeywords, coded_matmul
from hcmm_flows.svd import DecompositionKeywords, coded_svd

FLOWS = coded_matmul, coded_matmul_batch, coded_svd
CLUSTER = "overwrite scheduler workers cluster_class cluster_kwargs adapt_kwargs"
PRODUCT = (
    f"{CLUSTER} transpose_a transpose_b dim batch measure top_k chunks compress dtype skipna "
    "tolerance verify timeout storage_secret scratch progress scheme code profile losses"
)
RELEASED_ORDER = {
    coded_matmul: f"a b out {PRODUCT} history",
    coded_matmul_batch: f"a b out jobs {PRODUCT}",
    coded_svd: f"a out rank dim center skipna redundancy {CLUSTER} dtype tolerance timeout "
    "storage_secret scratch progress scheme code history",
}
RELEASED_DEFAULTS = {
    **dict.fromkeys(["a", "b", "out"], ""),
    **dict.fromkeys(["overwrite", "transpose_a", "transpose_b", "compress"], False),
    **dict.fromkeys(["skipna", "verify", "center"], False),
    "measure": "dot",
    "timeout": 600,
    "progress": True,
    "scheme": "adaptive",
    "code": "khatri-rao",
    "redundancy": 1 / 3,
}


@pytest.mark.parametrize("flow", FLOWS, ids=lambda flow: flow.name)
def test_released_parameters_keep_their_positions_and_defaults(flow):
    for position, name in enumerate(RELEASED_ORDER[flow].split()):
        field = flow.parameters.properties[name]
        assert field["position"] == position
        if name not in flow.parameters.required:
            assert field["default"] == RELEASED_DEFAULTS.get(name)


@pytest.mark.parametrize(
    ("flow", "keywords"), [(coded_matmul, ProductKeywords), (coded_svd, DecompositionKeywords)]
)
def test_a_type_checker_sees_the_parameters_of_the_form(flow, keywords):
    parameters = inspect.signature(flow).parameters.values()
    names = {one.name for one in parameters if one.kind is one.KEYWORD_ONLY}
    assert names == keywords.__optional_keys__ - {"storage_options"}


@pytest.mark.parametrize("flow", FLOWS, ids=lambda flow: flow.name)
def test_every_text_of_a_form_is_trimmed(flow):
    texts = [
        name
        for name, field in flow.parameters.properties.items()
        if {"type": "string"} in field.get("anyOf", []) or field.get("type") == "string"
        if "enum" not in field
    ]
    assert {"a", "out", "scheduler", "cluster_class", "storage_secret", "dim"} < set(texts)
    rank = {"rank": 1} if flow is coded_svd else {}
    parsed = flow.validate_parameters(dict.fromkeys(texts, " two words\r\n") | rank)
    assert {parsed[name] for name in texts} == {"two words"}


def test_lists_are_trimmed_but_paths_and_the_names_of_real_files_are_not(tmp_path):
    (real := tmp_path / "real ").touch()
    given = {"a": ["x\n", Path("y ")], "b": str(real), "out": "c", "scheduler": Path("dask.json")}
    parsed = coded_matmul.validate_parameters(given)
    assert [parsed[name] for name in given] == [["x", "y "], str(real), "c", "dask.json"]
