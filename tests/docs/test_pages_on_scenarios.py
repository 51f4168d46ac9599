"""The examples in the pages on time steps and on outages."""

import pandapower as pp
from docs.test_docs import run_examples


def test_the_hour_that_the_page_on_profiles_names_is_on_its_limit():
    names = run_examples("docs/profiles.md")
    net, worst = names["at_that_hour"], names["worst"]
    pp.runpp(net, numba=False)
    limits = {"max_loading_percent": ("loading_percent", 100), "max_vm_pu": ("vm_pu", 1.1)}
    column, value = limits[worst.limit]
    assert abs(net[f"res_{worst.element}"].at[worst.element_index, column] / value - 1) < 1e-6


def test_the_transfer_capability_of_the_page_on_outages_is_on_its_limit():
    names = run_examples("docs/outages.md")
    capability = names["capability"]
    assert capability.distance > 0 and capability.outage_element == "line"
    assert abs(capability.verify(names["net"])["value"].item() / capability.limit_value - 1) < 1e-6


def test_the_page_on_publishing_writes_its_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples("docs/publishing.md")
    assert "solved 12 of 12" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "map.geojson").read_text().count('"Point"') == 179


def test_the_page_on_remedies_writes_an_offer_whose_plan_holds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/remedies.md")
    pp.runpp(net := names["plans"].net_at(names["net"]), numba=False)
    assert net.sgen["p_mw"].item() == 0.28 and net.res_bus["vm_pu"].max() <= 1.1
    assert "Connection offer" in (tmp_path / "offer.html").read_text("utf-8")
