"""Time columns as utilities publish them give the times that they mean, or a message with the cause."""

import datetime

import pandas as pd
import pytest
from security.test_profiles import ring

import pandapower_vfb as pp_vfb
from pandapower_vfb._io.profile_files import plant_profile_from, profiles_from
from pandapower_vfb._io.spelling import Spelling

LOCAL = pd.to_datetime(["2023-06-20 23:00", "2023-06-21 00:00"])
UTC = LOCAL.tz_localize("UTC")
DAYS = pd.to_datetime(["2023-06-20", "2023-06-21"])


@pytest.fixture(scope="module")
def net():
    return ring()


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(content):
        (tmp_path / "a.csv").write_text(content, "utf-8")
        return "a.csv"

    return write


@pytest.fixture
def steps(net, write):
    def steps(layout, **spelling):
        """The layout is a header and rows of time columns, with a bar between them."""
        header, *rows = layout.split("|")
        content = "\n".join([f"{header};load.p_mw.7", *(f"{row};{number}" for number, row in enumerate(rows))])
        table = profiles_from([write(content)], net, Spelling(**spelling))["load", "p_mw"]
        assert table.to_dict("list") == {7: list(range(len(rows)))}
        return table.index

    return steps


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        ("from;to|20.06.2023 23:00;21.06.2023 00:00|21.06.2023 00:00;21.06.2023 01:00", LOCAL),
        ("Datum;von;bis|20.06.2023;23:00;24:00|21.06.2023;00:00;01:00", LOCAL),
        ("Datum;von;Zone;bis|21.06.2023;01:00;CEST;02:00|21.06.2023;02:00;CEST;03:00", UTC),
        ("a;b|2023-06-20T23:00:00Z;2023-06-21T01:00:00+0200|2023-06-21T00:00:00Z;2023-06-21T02:00:00+0200", UTC),
        ("local;Time (UTC)|2023-06-21 01:00;2023-06-20 23:00|2023-06-21 02:00;2023-06-21 00:00", UTC),
        ("time|2023-06-21 00:00 UTC+1|2023-06-21 01:00 UTC+1", UTC),
        ("time|2023-06-20 18:00-05:00|2023-06-20 19:00-05:00", UTC),
        ("time|06/20/2023 6:00 PM -0500|06/20/2023 7:00 PM -0500", UTC),
        ("time (UTC+1)|2023-06-20 23:00|2023-06-21", LOCAL),
        ("MTU|20.06.2023 23:00 - 21.06.2023 00:00|21.06.2023 00:00 - 21.06.2023 01:00", LOCAL),
        ("time|2023-06-20T23:00Z/2023-06-21T00:00Z|2023-06-21T00:00Z/PT1H", UTC),
        ("time|2023-06-20 23:00-00:00|2023-06-21 00:00-01:00", LOCAL),
        ("day;slot|20/06/2023;23:00-24:00|21/06/2023;00:00-01:00", LOCAL),
        ("day;slot|20/06/2023;23:00 \u2013 24:00|21/06/2023;00:00 \u2013 01:00", LOCAL),
        ("Year;Month;Day;Hour;Minute|2023;6;20;23;0|2023;6;21;0;0", LOCAL),
        ("Tag;Monat;Jahr;Stunde|20;Jun;2023;23|20;Jun;2023;24", LOCAL),
        ("Year;Month;Day;Period|2023;6;20;24|2023;6;21;1", LOCAL),
        ("date;hour|2023-06-20 00:00:00;23|2023-06-21 00:00:00;0", LOCAL),
        ("time;hour|2023-06-20 23:00;23|2023-06-21 00:00;0", LOCAL),
        ("date|20-JUN-2023|21-JUN-2023", DAYS),
        ("date|20-Jun-23|21-Jun-23", DAYS),
        ("date|June 20, 2023|June 21, 2023", DAYS),
        ("date|45097|45098", DAYS),
        ("t|45097,9583|45098", LOCAL),
        ("from;to|45097,958333;45098|45098;45098,041667", LOCAL),
        ("step|45097|45098", [45097, 45098]),
        ("time_step|0 days 00:00:00|1 days 00:15:00", pd.to_timedelta([0, 1455], "min")),
        ("from;to|00:00;00:15|00:15;00:30", ["00:00", "00:15"]),
        ("date|2023-01-02|2023-02-01", pd.to_datetime([datetime.date(2023, 1, 2), datetime.date(2023, 2, 1)])),
    ],
)
def test_a_layout_gives_its_times(steps, layout, expected):
    pd.testing.assert_index_equal(steps(layout), pd.Index(expected))


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("from;to|01/02/2023 08:00;01/02/2023 09:00", "line 2: .* the day or the month first"),
        ("MTU|01-02-23 08:00 - 01-02-23 09:00", "line 2: .* the day or the month first"),
        ("time|13.02.2023|02.14.2023", "line 3: '02.14.2023' is not a date"),
        ("time|13.02.2023|2023-02-03", "line 3: '2023-02-03' is not a date"),
        ("time|2023-06-20 08:00Z|2023-06-20 09:00", "line 3: .* is not a date"),
        ("time|2023-06-20 08:00 IST", "line 2: .* is not a date"),
        ("year;month;day|23;6;20", "line 2: .* is not a date"),
        ("date;hour|2023-06-20;24|2023-06-20;25", "line 3: .* is not a date"),
        ("date;period|2023-06-20;1|2023-06-20;2", "the periods are not a day's"),
        ("t|0 days 00:00:00|15", "line 3: '15' is no time step"),
        ("t|1|x", "line 3: 'x' is no time step"),
        ("t|1|inf", "line 3: 'inf' is no time step"),
    ],
)
def test_a_doubt_is_refused_with_its_line(steps, layout, message):
    with pytest.raises(pp_vfb.InvalidFile, match=message):
        steps(layout)


def test_intervals_go_through_the_hour_that_is_there_twice(steps):
    rows = "|".join(f"29.10.2023;0{hour}:00-0{hour + 1}:00" for hour in (1, 2, 2, 3))
    expected = pd.date_range("2023-10-28 23:00", periods=4, freq="h", tz="UTC")
    assert steps(f"day;slot|{rows}", time_zone="Europe/Berlin").tolist() == expected.tolist()


def test_a_share_may_be_the_kw_of_a_plant_of_one_kw(net, write):
    content = (
        "# Solar PV, 1 kW\n# Units: time in UTC, local_time in Europe/Berlin, electricity in kW\n"
        "time,local_time,electricity\n2023-06-20 23:00,2023-06-21 01:00,0\n2023-06-21 00:00,2023-06-21 02:00,0.8\n"
    )
    assert plant_profile_from(write(content), net, Spelling()).to_dict() == {UTC[0]: 0, UTC[1]: 0.8}
    for wrong in (content.replace("0.8", "800"), "t,sun [%]\n0,80\n", "t,p_mw\n0,3.5\n"):
        with pytest.raises(pp_vfb.InvalidFile, match=r"speaks of (kW|%|mw), but values must be shares"):
            plant_profile_from(write(wrong), net, Spelling())


@pytest.mark.parametrize("title", ["Unit;kW", "Energy in kWh", ";MWh"])
def test_a_title_with_another_unit_is_refused(net, write, title):
    with pytest.raises(pp_vfb.InvalidFile, match=r"line 1 speaks of [kM]W"):
        profiles_from([write(f"{title}\nt;load.p_mw.7\n0;1\n")], net, Spelling())


def test_the_values_may_come_first_and_a_title_may_give_a_rating(net, write):
    content = "Mill, 500 kW, at 20 kV\nload.p_mw.7;time\n0,4;2023-06-20 23:00\n"
    assert profiles_from([write(content)], net, Spelling())["load", "p_mw"][7].to_dict() == {LOCAL[0]: 0.4}


def test_one_curve_serves_all_loads(net, write):
    def value(profiles):
        return pp_vfb.boundary_point(net, pp_vfb.Axis.bus(12), profiles=profiles, min_vm_pu=0.95).value

    def read(content, word="{}"):
        return profiles_from([word.format(write(content))], net, Spelling())

    at_peak = ring()
    at_peak.load["scaling"] = 1.4
    expected = pytest.approx(pp_vfb.boundary_point(at_peak, pp_vfb.Axis.bus(12), min_vm_pu=0.95).value - 1.4 * 1.5)
    assert value({("load", "scaling"): pd.Series([0.5, 1.4])}) == expected
    assert value(read("t,load.scaling\n0,0.5\n1,1.4\n")) == expected
    assert value(read("t,G0,H0\n0,2,0.5\n1,3,1.4\n", "load.scaling={}:H0")) == expected
    mixed = read("t,all,3\n0,0.5,2\n", "load.scaling={}")["load", "scaling"]
    assert mixed.loc[0].to_dict() == {7: 0.5, 3: 2, 5: 0.5}
    with pytest.raises(pp_vfb.InvalidFile, match=r"'H0' is neither .* load\.scaling=FILE:HEADING"):
        read("t,H0\n0,1\n", "load.p_mw={}")
    with pytest.raises(pp_vfb.InvalidArgument, match="One curve for all rows is a profile of scaling"):
        value({("load", "p_mw"): pd.Series([0.5, 1.4])})


def test_spans_of_time_are_stored_and_found(net, tmp_path):
    demand = pd.DataFrame({7: [1.0, 3.0]}, pd.to_timedelta([0, 15], "min"))
    series = pp_vfb.boundary_series(net, pp_vfb.Axis.plant(12), profiles={("load", "p_mw"): demand})
    series.to_json(tmp_path / "a.json")
    assert pp_vfb.from_json(tmp_path / "a.json").net_at(net, "0 days 00:15:00").load.p_mw[7] == 3
