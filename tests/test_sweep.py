"""A slice of the sweep on small networks, and proof that the sweep notices bad results."""

import inspect
import json
from types import SimpleNamespace

import pandapower.networks as pn
import pytest
import shapely
from judges import sweep
from judges.cases import by_network, case, first_ids, network_of
from judges.networks import BUILT_IN, SCHEDULE, load

import pandapower_vfb as pp_vfb

SLICE = ["case9", "case14", "case24_ieee_rts", "case39", "create_cigre_network_mv", "example_simple"]
CASES_EACH = 5
IDS = by_network(range(len(SCHEDULE)))


@pytest.mark.parametrize("name", SLICE)
def test_the_judges_agree_with_the_traced_boundaries(name):
    results = list(sweep.run(0, IDS[name][:CASES_EACH]))
    assert [str(result) for result in results if result.outcome not in ("right", "no_region")] == []
    assert sum(result.evidence.rays for result in results) >= 2 * CASES_EACH
    assert len(load(name).bus) == BUILT_IN[name]


@pytest.mark.parametrize("factor", [0.98, 1.02])
def test_a_distorted_region_is_wrong(monkeypatch, factor):
    trace = pp_vfb.trace

    def distorted(net, **arguments):
        boundary = trace(net, **arguments)
        region = shapely.affinity.scale(boundary.region, factor, factor)
        return SimpleNamespace(region=region, base=boundary.base, bounds=boundary.bounds, relaxed=boundary.relaxed)

    monkeypatch.setattr(pp_vfb, "trace", distorted)
    results = list(sweep.run(0, IDS["case9"][:3]))
    assert [result.outcome for result in results] == ["wrong"] * 3


def test_solutions_behind_a_fold_may_be_left_out_only_by_a_result_that_says_so():
    net, arguments = case(0, 901)
    boundary = pp_vfb.trace(net, **arguments)
    assert sweep.judge_case(0, 901, arguments, boundary).solved_behind_fold == 1
    silent = SimpleNamespace(region=boundary.region, base=boundary.base, bounds=boundary.bounds)
    with pytest.raises(sweep.Wrong, match="feasible, outside"):
        sweep.judge_case(0, 901, arguments, silent)


def test_a_false_claim_of_no_region_is_wrong():
    case_id = next(i for i in IDS["case9"] if case(0, i)[1]["kind"] == "solvability")
    with pytest.raises(sweep.Wrong, match="is feasible"):
        sweep.judge_case(0, case_id, case(0, case_id)[1], None)


def test_a_crash_is_reported_and_fails_the_command(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(pp_vfb, "trace", lambda net, **arguments: 1 / 0)
    out = tmp_path / "results.jsonl"
    assert sweep.main(["--count", "2", "--max-buses", "3", "--out", str(out)]) == 1
    assert [json.loads(line)["outcome"] for line in out.read_text().splitlines()] == ["crashed"] * 2
    assert capsys.readouterr().out.count("ZeroDivisionError") == 2


@pytest.mark.parametrize(
    ("outcomes", "passed"),
    [
        (["trace_failed", "judge_failed", "no_region"], True),
        (["trace_failed", "judge_failed", "trace_failed"], False),
        (["wrong"], False),
    ],
)
def test_two_failures_in_a_thousand_pass(outcomes, passed):
    outcomes = outcomes + ["right"] * (1000 - len(outcomes))
    assert sweep.passed([sweep.Result(0, 0, "", {}, outcome) for outcome in outcomes]) is passed


def test_a_case_depends_on_its_seed_and_id_alone():
    case_id = IDS["create_kerber_landnetz_kabel_1"][0]
    net, arguments = case(1, case_id)
    case(1, IDS["case9"][0])
    again, same_arguments = case(1, case_id)
    assert same_arguments == arguments != case(2, case_id)[1]
    assert again.line.equals(net.line)


def test_the_default_sweep_has_every_built_in_network():
    builders = {
        name
        for name, function in inspect.getmembers(pn, inspect.isfunction)
        if function.__module__.startswith(pn.__name__)
        and all(
            p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values()
        )
    }
    # runpp does not converge on this one.
    assert builders - {network_of(i) for i in first_ids(1000)} == {"case11_iwamoto"}
