"""A slice of the sweep on small networks, and how the sweep draws its cases and counts their outcomes."""

import inspect
import json
from collections import Counter

import numpy as np
import pandapower.networks as pn
import pytest
from judges import families, sweep
from judges.families import named_nets, small_nets
from judges.networks import BUILT_IN, load, schedule
from judges.verdicts import Wrong

import pandapower_vfb as pp_vfb

SLICE = ["case9", "case14", "case30", "case39", "create_cigre_network_mv", "example_simple"]
ONCE_WRONG = {
    "a current peaks at a kink near the band's edge": (101, "mixed_points", 85),
    "a current peaks between the band's middle and its edge": (101, "mixed_points", 199),
    "a kink hides the worst corner of a queue": (101, "mixed_regions", 124),
    "the worst of a queue lies along a kink": (101, "mixed_points", 1138),
    "a voltage peaks on the way with a part of the queue": (101, "mixed_maps", 264),
    "a setting of the taps alone breaks a limit beside a queue": (101, "mixed_maps", 301),
    "a margin sags between an envelope's corners in every setting": (101, "mixed_envelopes", 282),
    "the queue breaks a limit with one plan and not with another": (101, "mixed_points", 1737),
    "a flank of the queue's valley bends": (102, "mixed_points", 1588),
    "an outage relaxes a limit before the intact grid does": (102, "mixed_points", 335),
    "the queue changes which phase sets a relaxed limit": (102, "mixed_points", 1935),
    "a voltage rises and then falls with an entry of the queue": (2027, "mixed_areas", 28),
    "the change of voltage has two peaks over the queue": (2027, "mixed_maps", 113),
    "a stronger line draws more of a circulating current": (2027, "mixed_remedies", 106),
    "a gen takes up a unit's Q until it gives way": (2027, "mixed_areas", 133),
    "a current peaks just before a tap reaches its stop": (2027, "mixed_points", 809),
    "a gen hides a regulator's effect in the middle of the bands": (103, "mixed_maps", 121),
    "an area's edge crosses its chord at the middle": (103, "mixed_areas", 176),
    "a current circulates most in the opposite corner": (2028, "mixed_regions", 318),
    "an open line end, dead in the outage before, settles at zero volts": (2028, "mixed_remedies", 283),
    "a voltage dips between a plateau and a band's edge": (2028, "mixed_areas", 471),
    "an area's edge lies along a kink": (101, "mixed_areas", 116),
    "a part of the queue just keeps a relaxed limit": (101, "mixed_points", 54),
    "an area relaxes with a choice of plans": (101, "mixed_areas", 1),
    "envelopes have next to no margin": (101, "mixed_envelopes", 25),
    "rounding holds an envelope back": (101, "mixed_envelopes", 93),
    "a plant with Q(V) stands still": (101, "mixed_series", 111),
}


def numbers_on(name):
    return [number for number in range(named_nets.TURNS) if named_nets.network_of(0, number) == name]


def assert_all_right(ids):
    results = list(sweep.run(0, ids))
    assert [str(result) for result in results if result.outcome not in ("right", "no_region")] == []
    assert any(result.evidence.places for result in results)


@pytest.mark.parametrize("name", SLICE)
def test_the_judges_accept_the_boundaries_of_named_nets(name):
    assert_all_right([("named_nets", number) for number in numbers_on(name)[:2]])
    assert len(load(name).bus) == BUILT_IN[name]


@pytest.mark.parametrize("first", [0, 5])
def test_the_judges_accept_the_boundaries_of_random_nets(first):
    assert_all_right([("small_nets", number) for number in range(first, first + 5)])


@pytest.mark.parametrize("case", ONCE_WRONG.values(), ids=ONCE_WRONG)
def test_a_case_that_was_once_wrong_is_right(case):
    result = sweep.run_case(*case)
    assert result.outcome == "right", result


@pytest.mark.parametrize("name", [name for name in families.names() if name.startswith(("mixed", "no_options"))])
def test_each_judge_objects_if_the_package_is_given_another_grid(name):
    """Another grid need not change an answer, so some cases may pass. The other families take too long for this."""
    for planted in sweep.PLANTED:
        results = (sweep.run_case(0, name, number, planted=planted) for number in range(6))
        assert any(result.outcome in ("wrong", "too_small") for result in results), planted


def test_a_false_claim_of_no_region_is_wrong():
    cases = (named_nets.draw(0, number) for number in numbers_on("case9"))
    with pytest.raises(Wrong, match="is feasible"):
        next(case for case in cases if case.arguments["kind"] == "solvability").judge(None)


def test_a_crash_is_reported_and_fails_the_command(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(pp_vfb, "trace", lambda net, **arguments: 1 / 0)
    out = tmp_path / "results.jsonl"
    assert sweep.main(["--count", "2", "--families", "small_nets", "--out", str(out)]) == 1
    assert [json.loads(line)["outcome"] for line in out.read_text().splitlines()] == ["failed"] * 2
    assert capsys.readouterr().out.count("in the package, ZeroDivisionError") == 2


@pytest.mark.parametrize(
    ("outcomes", "passed"),
    [
        (["incomplete", "no_region"], True),
        (["too_small", "undecided"], False),
        (["failed"], False),
        (["wrong"], False),
    ],
)
def test_a_thousand_cases_pass_with_no_more_than_one_in_doubt(outcomes, passed):
    outcomes = outcomes + ["right"] * (1000 - len(outcomes))
    assert sweep.passed([sweep.Result(0, "", 0, outcome=outcome) for outcome in outcomes]) is passed


@pytest.mark.parametrize("name", families.names())
def test_a_case_depends_on_its_seed_and_number_alone(name):
    draw = families.family(name).draw
    case, other = draw(1, 3), draw(2, 3)
    again = draw(1, 3)
    assert str(again) == str(case) != str(other)
    assert again.net.line.equals(case.net.line)


def test_a_full_sweep_has_ten_thousand_cases_and_most_mix_options():
    sizes = Counter(name for name, _ in set(sweep.first_ids(families.names())))
    assert sizes.total() == 10_000
    assert sum(size for name, size in sizes.items() if name.startswith("mixed")) >= 5000
    assert sizes["no_options"] >= 1000


def test_small_nets_have_a_generator():
    cases = [small_nets.draw(0, number) for number in range(6)]
    assert all(3 <= len(case.net.bus) <= 6 and len(case.net.gen) for case in cases)
    assert {case.arguments["distributed_slack"] for case in cases} == {False, True}


def test_eleven_seeds_have_every_built_in_network_between_them():
    builders = {
        name
        for name, function in inspect.getmembers(pn, inspect.isfunction)
        if function.__module__.startswith(pn.__name__)
        and all(
            p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values()
        )
    }
    # runpp does not converge on this one.
    assert builders - {name for seed in range(11) for name in schedule(seed, named_nets.TURNS)} == {"case11_iwamoto"}


def test_a_far_slice_is_judged_on_the_operating_solution():
    """runpp leads there in twelve steps from the base case. From its own first guess it ends at 87.6 degrees."""
    moved = families.family("slices").draw(0, 120).judge.args[0]
    assert np.degrees(moved(-597).base.unknowns[1]) == pytest.approx(43.6, abs=0.1)
