"""Summaries and plots speak a planner's language, while tables keep pandapower's names."""

import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot
from small_nets import empty

import pandapower_vfb as pp_vfb
from pandapower_vfb._results.labels import element_in_words, step_in_words


def village(times):
    net = empty()
    pp.create_buses(net, 2, 20.0, name=["Station", "Mill Road"])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.5, 0.3, 0, 1.0)
    pp.create_load(net, 1, 1.0)
    return pp_vfb.hosting_capacity(net, profiles={("load", "scaling"): pd.Series([1.0, 0.2], pd.DatetimeIndex(times))})


def test_a_limit_is_named_with_its_place_and_time(tmp_path):
    capacity = village(["2025-01-01 00:00", "2025-06-12 13:00"])
    words = "overvoltage at Mill Road (bus 1, 1.1 p.u.), 12 June 13:00"
    assert words in str(capacity) and "_pu" not in str(capacity) and "_percent" not in str(capacity)
    assert words in capacity.plotly().data[-1].text[0]
    assert capacity.table.loc[1, ["limit", "time_step"]].tolist() == ["max_vm_pu", pd.Timestamp("2025-06-12 13:00")]
    capacity.to_json(tmp_path / "map.json")
    assert str(pp_vfb.from_json(tmp_path / "map.json")) == str(capacity)


def test_the_year_is_named_if_the_steps_span_one():
    assert "12 June 2025 13:00" in str(village(["2024-06-12 13:00", "2025-06-12 13:00"]))


def test_the_hour_that_comes_twice_is_told_apart():
    times = pd.date_range("2016-10-30 01:30:15", periods=3, freq="h", tz="Europe/Berlin")
    expected = ["30 October 01:30:15", "30 October 02:30:15 CEST", "30 October 02:30:15 CET"]
    assert [step_in_words(time, with_year=False) for time in times] == expected


@pytest.mark.parametrize(("name", "words"), [(5, "bus 4"), ("4", "bus 4"), ("Bus 4", "bus 4"), ("17", '"17" (bus 4)')])
def test_a_name_that_looks_like_a_label_does_not_confuse(name, words):
    assert element_in_words("bus", 4, {("bus", 4): name}) == words


def test_a_map_says_what_was_studied_and_marks_the_lines_that_limit_most_buses():
    net, sizes = empty(), [1, 3, 1, 1, 4, 1, 1, 2, 1]
    net.name = "Town"
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    for feeder, size in enumerate(sizes):  # each has a weak first line, with the feeder's number as its label
        first, *others = pp.create_buses(net, size, 20.0)
        pp.create_line_from_parameters(net, 0, first, 0.1, 0.1, 0.1, 0, 0.2 - feeder / 100, index=feeder)
        for bus in others:
            pp.create_line_from_parameters(net, first, bus, 0.1, 0.1, 0.1, 0, 1.0, index=100 + bus)
    capacity = pp_vfb.hosting_capacity(net, sign="load", power_factor=0.9)
    ax = capacity.plot()
    pyplot.close("all")
    assert ax.get_title() == "Hosting capacity of Town\nNew demand, power factor 0.9, one snapshot, intact grid"
    assert [text.get_text() for text in ax.get_legend().get_texts()][:-1] == [
        "1: overload of line 4 limits 4 buses",
        "2: overload of line 1 limits 3 buses",
        "3: overload of line 7 limits 2 buses",
        "4: overload of line 8 limits 1 bus",
        "5: overload of line 6 limits 1 bus",
    ]
    assert "4  overload of line 4\n" in str(capacity) and "6  overload, in 6 other cases" in str(capacity)
