"""What was released keeps working. tests/data/surface-v1.json is that release's own account."""

import json

import pytest

from tests.support.commands import ROOT
from tests.support.surface import surface
from tests.support.wire_keys import wire_keys

RELEASED = json.loads((ROOT / "tests/data/surface-v1.json").read_text())
NOW = surface()


@pytest.mark.parametrize("name", RELEASED["python"])
def test_a_public_name_takes_the_arguments_that_it_took(name):
    for member, then in RELEASED["python"][name].items():
        now = NOW["python"][name][member]
        if then is None:
            continue
        positional = [each for each in then if each[1] != "KEYWORD_ONLY"]
        assert [each[:2] for each in now[: len(positional)]] == [each[:2] for each in positional]
        optional = {argument: has_default for argument, _, has_default in now}
        for argument, _, had_default in then:
            assert optional.pop(argument) >= had_default, (member, argument)
        assert all(optional.values()), f"{member} has a new argument with no default"


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_flags(name):
    assert set(RELEASED["commands"][name]) <= set(NOW["commands"][name])


@pytest.mark.parametrize("name", RELEASED["blocks"])
def test_a_block_keeps_its_class_parameters_and_ports(name):
    then, now = RELEASED["blocks"][name], NOW["blocks"][name]
    assert now["calls"] == then["calls"]
    assert set(then["parameters"]) <= set(now["parameters"])
    assert now["outputs"][: len(then["outputs"])] == then["outputs"]


def test_the_wire_keeps_its_keys(context, start, tmp_path):
    now = wire_keys(context, start, tmp_path)
    for message, keys in RELEASED["wire"].items():
        assert set(keys) <= set(now[message]), message
