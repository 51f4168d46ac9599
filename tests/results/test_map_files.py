"""A capacity map as GeoJSON, and with coordinates in its table's files."""

import json
import sys

import geojson
import pandapower as pp
import pandas as pd
import pytest
from small_nets import empty

import pandapower_vfb as pp_vfb
from pandapower_vfb._cli.command import main

DEGREES = [(9.0, 48.0), (9.01, 48.0), (9.02, 48.01)]
# On UTM zone 32's central meridian, 9° east, a northing is 0.9996 of the meridian's arc: 5,540,847.04 m up to 50°.
UTM = [(500_000.0, 5_538_630.70), (500_000.0, 5_539_630.70), (501_000.0, 5_539_630.70)]
NAME = '=Mühle "1"\n</b>'


def feeder(places=DEGREES, route=None):
    """The first line is the weaker, and limits both buses."""
    net = empty()
    for label, name, place in zip((7, 3, 5), ("Station", NAME, None), places, strict=True):
        pp.create_bus(net, 20.0, name, label, geodata=place)
    pp.create_ext_grid(net, 7)
    pp.create_line_from_parameters(net, 7, 3, 0.01, 0.1, 0.1, 0, 0.1, "Lane", index=4, geodata=route)
    pp.create_line_from_parameters(net, 3, 5, 0.01, 0.1, 0.1, 0, 0.4, index=9)
    return net


def features_of(net, tmp_path, crs=None, **options):
    pp_vfb.hosting_capacity(net, **options).to_geojson(tmp_path / "map.geojson", crs)
    text = (tmp_path / "map.geojson").read_text("utf-8")
    assert geojson.loads(text).is_valid  # it also refuses NaN
    return json.loads(text)["features"]


def test_each_bus_is_a_point_with_its_row_and_limiting_lines_follow(tmp_path):
    *points, line = features_of(feeder(), tmp_path)
    assert [tuple(point["geometry"]["coordinates"]) for point in points] == DEGREES
    slack, mill, end = (point["properties"] for point in points)
    assert (slack["bus"], slack["p_mw"], slack["limit"]) == (7, None, "slack")
    assert (mill["bus"], mill["bus_name"], mill["element"], mill["element_index"]) == (3, NAME, "line", 4)
    assert [mill["p_mw"], end["p_mw"]] == pytest.approx([3**0.5 * 20 * 0.1] * 2, rel=1e-4)
    assert line["geometry"] == {"type": "LineString", "coordinates": [[9.0, 48.0], [9.01, 48.0]]}
    assert line["properties"] == {"element": "line", "element_index": 4, "limited_buses": 2, "element_name": "Lane"}


def test_a_reference_system_converts_buses_and_routes(tmp_path):
    net = feeder(UTM, route=[UTM[0], (499_900.0, 5_539_000.0), UTM[1]])
    first, _, third, line = (one["geometry"]["coordinates"] for one in features_of(net, tmp_path, "EPSG:25832"))
    assert first == line[0] == pytest.approx([9, 50], abs=1e-6) and len(line) == 3
    assert third == pytest.approx([9 + 1 / 71.66, 50 + 1 / 111.19], abs=1e-4)  # the km in a degree there
    pp_vfb.hosting_capacity(net).to_csv(tmp_path / "map.csv", crs=25832)
    assert pd.read_csv(tmp_path / "map.csv").loc[2, ["longitude", "latitude"]].tolist() == pytest.approx(third)


def test_a_bus_without_geodata_is_given_no_place(tmp_path):
    features = features_of(feeder([DEGREES[0], None, DEGREES[2]]), tmp_path)
    assert [feature["geometry"] is None for feature in features] == [False, True, False, True]


def test_times_and_outages_are_plain_values_also_from_a_file(tmp_path):
    net = feeder()
    pp.create_load(net, 5, 1.0)
    pp.create_line_from_parameters(net, 7, 3, 0.01, 0.1, 0.1, 0, 0.2, index=1)
    times = pd.date_range("2025-06-12 12:00", periods=2, freq="h", tz="Europe/Berlin")
    options = {"profiles": {("load", "scaling"): pd.Series([1.0, 0.5], times)}, "nminus1_cases": "all"}
    features = features_of(net, tmp_path, buses=[3], **options)
    assert features[0]["properties"]["time_step"] == "2025-06-12T13:00:00+02:00"
    pp_vfb.hosting_capacity(net, [3], **options).to_json(tmp_path / "map.json")
    pp_vfb.from_json(tmp_path / "map.json").to_geojson(tmp_path / "again.geojson")
    assert json.loads((tmp_path / "again.geojson").read_text())["features"] == features


@pytest.mark.parametrize(
    ("places", "crs", "message"),
    [
        ([None] * 3, None, "no geodata"),
        (UTM, None, "do not look like longitude"),
        ([(0, 0), (0.1, 0), (0.2, 0.1)], None, "schematic"),
        ([(50, 40), (51, 40), (52, 41)], None, "schematic"),
        (UTM, "EPSG:4326", "far outside"),
        (DEGREES, "EPSG:25832", "far outside"),
        ([place[::-1] for place in UTM], "EPSG:25832", "east first"),
        (UTM, "Gauss", "must be a reference system"),
    ],
)
def test_nothing_is_put_in_a_wrong_place(places, crs, message, tmp_path):
    with pytest.raises(pp_vfb.InvalidArgument, match=message):
        features_of(feeder(places), tmp_path, crs)
    assert not list(tmp_path.iterdir())


def test_degrees_near_the_origin_can_be_named_as_such(tmp_path):
    features = features_of(feeder([(0, 0), (0.1, 0), (0.2, 0.1)]), tmp_path, "EPSG:4326")
    assert features[2]["geometry"]["coordinates"] == [0.2, 0.1]


@pytest.mark.parametrize(("places", "columns"), [(DEGREES, ["longitude", "latitude"]), (UTM, ["x", "y"])])
def test_the_tables_files_have_coordinates(places, columns, tmp_path):
    capacity = pp_vfb.hosting_capacity(feeder(places), [5, 7])
    capacity.to_csv(tmp_path / "map.csv")
    capacity.to_excel(tmp_path / "map.xlsx")
    for table in (pd.read_csv(tmp_path / "map.csv"), pd.read_excel(tmp_path / "map.xlsx")):
        assert table[["bus", *columns]].to_numpy().tolist() == [[5, *places[2]], [7, *places[0]]]


def test_the_command_takes_a_reference_system_and_asks_for_one_before_the_work(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(feeder(UTM), "net.json")
    assert main(["hosting", "net.json", "--geojson", "a.geojson", "--json", "a.json"]) == 2
    assert "--crs EPSG:25832" in capsys.readouterr().err and not (tmp_path / "a.json").exists()
    assert main(["hosting", "net.json", "--geojson", "a.geojson", "--csv", "a.csv", "--crs", "EPSG:25832"]) == 0
    assert pd.read_csv("a.csv")["latitude"][0] == pytest.approx(50)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert main(["hosting", "net.json", "--crs", "EPSG:25832"]) == 1 and "install pyproj" in capsys.readouterr().err
