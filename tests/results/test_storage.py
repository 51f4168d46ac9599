"""A boundary comes back from its file unchanged, and a bad file is refused."""

import functools
import json
import os
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
from pandapower.control import DiscreteTapControl
from runpp_checks import assert_same_boundary, assert_same_net, assert_vertices_agree, gap
from small_nets import everything, named, ring

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, InvalidFile
from pandapower_vfb.networks import three_bus

STORED = Path(__file__).parents[1] / "data" / "boundary_v1.json"
OUTAGES = {"line": {"index": [0, 2]}}


def coarse(net, *arguments, **options):
    return net, paper.trace(net, *arguments, tolerance=0.02, **options)


def limited():
    net = ring()
    pp.create_gen(net, 3, 1.0, 1.01, min_q_mvar=-1, max_q_mvar=1)
    return net


def stored_study():
    """What the stored file holds."""
    return coarse(limited(), "p_mw", 2, 5, enforce_q_lims=True, max_loading_percent=100, nminus1_cases=OUTAGES)


def odd_names():
    net = ring()
    net.name = 'Süd "2"\n</script>\\ \udcff'
    net.bus["name"] = ["", "NaN", "=1+1 ⚡", None, "null", "變電所"]
    return coarse(net, "p_mw", 2, 5)


def unrated():
    net = ring()
    net.line.loc[0, "max_i_ka"] = np.nan
    return coarse(net, "p_mw", 2, 5, max_loading_percent=100)


def controlled():
    net = ring()
    DiscreteTapControl(net, 0, 0.99, 1.01)
    return coarse(net, "p_mw", 2, 5, controllers="frozen")


def groups():
    net = everything()
    return net, paper.trace_axes(net, Axis.group("load"), Axis.bus(7, "vm_pu"), tolerance=0.02)


def contour():
    net = three_bus()
    return net, paper.trace_contours(net, Axis.bus(2), Axis.bus(3), Axis.bus(3, "q_mvar"), [5], tolerance=0.02)[0]


STUDIES = {
    "hole": (lambda: coarse(three_bus(q3_mvar=30), "p_mw", 2, 3), lambda b: "hole" in set(b.curves.role)),
    "outages": (stored_study, lambda b: b.points.outage_index.notna().any() and len(b.generators_at_limit)),
    "relaxed": (
        lambda: coarse(named("ieee14"), "p_mw", 9, 14, existing_violations="relax"),
        lambda b: len(b.relaxed),
    ),
    "sheets": (
        lambda: coarse(three_bus(), ("p_mw", "q_mvar"), 3, 3, kind="solvability", sheets="all"),
        lambda b: "other" in set(b.curves.role),
    ),
    "odd names": (odd_names, lambda b: "變電所" in b.labels[1]),
    "unrated": (unrated, lambda b: len(b.unchecked)),
    "controllers": (controlled, lambda b: b.net_at(ring(), *b.base).trafo.tap_pos[0] != 0),
    "groups and dead buses": (groups, lambda b: b.vm_pu[10].isna().all()),
    "contour": (contour, lambda b: "held at 5" in str(b)),
}


@functools.cache
def plain():
    return coarse(ring(), "p_mw", 2, 5)[1]


@pytest.mark.parametrize("study", STUDIES)
def test_round_trip_is_lossless(study, tmp_path):
    make, has_its_feature = STUDIES[study]
    net, boundary = make()
    boundary.to_json(tmp_path / "first.json")
    loaded = pp_vfb.from_json(str(tmp_path / "first.json"))
    assert has_its_feature(loaded)
    assert_same_boundary(loaded, boundary)
    assert loaded.stats == boundary.stats
    for row in (0, len(boundary.points) // 2, -1):
        pd.testing.assert_frame_equal(loaded.sensitivities(row), boundary.sensitivities(row), check_exact=True)
    assert_same_net(loaded.net_at(net, 1.5, 1.02), boundary.net_at(net, 1.5, 1.02))
    loaded.to_json(tmp_path / "second.json")
    assert (tmp_path / "second.json").read_bytes() == (tmp_path / "first.json").read_bytes()


def test_the_file_is_strict_json(tmp_path):
    groups()[1].to_json(tmp_path / "boundary.json")
    content = json.loads((tmp_path / "boundary.json").read_text("ascii"), parse_constant=pytest.fail)
    assert content["format_version"] == 2 and None in content["vm_pu"][0]


def test_a_file_of_version_1_opens():
    stored, (net, fresh) = pp_vfb.from_json(STORED), stored_study()
    assert stored.base == pytest.approx((2.0, 0.8)) and stored.labels == fresh.labels
    assert gap(stored.region, fresh.region) < 2 * stored.tolerance
    assert stored.outages.fate.tolist() == fresh.outages.fate.tolist()
    assert stored.envelope()[0][0] < 2.0 and stored.sensitivities(0).per_mw.any()
    assert_vertices_agree(net, stored)


def test_a_reformatted_file_is_the_same(tmp_path):
    path = tmp_path / "boundary.json"
    path.write_text(json.dumps(json.loads(STORED.read_bytes()), sort_keys=True, indent=2), "utf-8-sig")
    assert_same_boundary(pp_vfb.from_json(path), pp_vfb.from_json(STORED))


@pytest.mark.parametrize(
    ("step", "error", "raised"),
    [
        ("fsync", OSError(28, "No space left on device"), InvalidArgument),
        ("replace", PermissionError(13, "Permission denied"), InvalidArgument),
        ("fsync", KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file(step, error, raised, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    path, boundary = tmp_path / "boundary.json", plain()
    path.write_text("old")
    with monkeypatch.context() as patch, pytest.raises(raised):
        patch.setattr(os, step, fail)
        boundary.to_json(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_writing_over_a_file_keeps_its_mode_and_its_links(tmp_path):
    path, link = tmp_path / "boundary.json", tmp_path / "latest.json"
    path.touch(0o600)
    link.symlink_to(path)
    plain().to_json(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_same_boundary(pp_vfb.from_json(path), plain())


def test_paths_that_lead_nowhere(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "absent" / "boundary.json", tmp_path / "file" / "boundary.json"):
        with pytest.raises(InvalidArgument, match="Cannot write"):
            plain().to_json(path)
        with pytest.raises(InvalidFile, match="Cannot read"):
            pp_vfb.from_json(path)
    for call in (plain().to_json, pp_vfb.from_json):
        with pytest.raises(InvalidArgument, match="path must be"):
            call(None)


def assert_refused(content, message, tmp_path):
    path = tmp_path / "boundary.json"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    with pytest.raises(InvalidFile, match=rf"boundary\.json .*{message}"):
        pp_vfb.from_json(path)


def test_a_newer_version_is_refused(tmp_path):
    assert_refused(json.loads(STORED.read_bytes()) | {"format_version": 999}, "version 999.*Upgrade", tmp_path)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(share, tmp_path):
    content = STORED.read_bytes()
    assert_refused(content[: int(share * len(content))], "damaged", tmp_path)


def test_other_files_are_refused(tmp_path):
    assert_refused(pp.to_json(ring()).encode(), "not a file that Boundary.to_json wrote", tmp_path)
    assert_refused([1, 2], "not a file that Boundary.to_json wrote", tmp_path)
    assert_refused(b"\x89PNG\r\n\x1a\n\xff", "not JSON", tmp_path)


def test_every_missing_part_is_noticed(tmp_path):
    content = json.loads(STORED.read_bytes())
    for key in content.keys() - {"format"}:
        assert_refused({name: part for name, part in content.items() if name != key}, "damaged", tmp_path)


def test_every_missing_column_is_noticed(tmp_path):
    content = json.loads(STORED.read_bytes())
    for key in ("points", "curves", "generators", "relaxed", "unchecked", "outages"):
        for column in content[key]:
            rest = {name: values for name, values in content[key].items() if name != column}
            assert_refused(content | {key: rest}, "damaged", tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content["points"]["x"].pop(),
        lambda content: [column.pop() for column in content["points"].values()],
        lambda content: content["points"]["y"].__setitem__(2, None),
        lambda content: content["points"]["curve"].__setitem__(2, 1),
        lambda content: content["curves"].update(role=["hole"]),
        lambda content: content["vm_pu"][1].pop(),
        lambda content: content["coordinates"].pop(),
        lambda content: content["coordinates"][0].update(base="two"),
        lambda content: content.update(tolerance=-1),
        lambda content: content.update(format_version="1"),
    ],
)
def test_parts_that_do_not_fit_are_noticed(damage, tmp_path):
    content = json.loads(STORED.read_bytes())
    damage(content)
    assert_refused(content, "damaged", tmp_path)
