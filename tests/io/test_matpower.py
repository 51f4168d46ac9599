import numpy as np
import pandapower as pp
import paper
import pytest
import scipy.io

import pandapower_vfb as pp_vfb
from pandapower_vfb import read_net
from pandapower_vfb._io.matlab import read_fields

TABLES = {
    "baseMVA": 100,
    "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9], [7, 1, 30, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9]],
    "gen": [[1, 0, 0, 99, -99, 1, 100, 1, 99, 0]],
    "branch": [[1, 7, 0, 1, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
}
CASE = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100; % Süd
%{
mpc.baseMVA = 10;
%}
% mpc.bus = [1 2 3];
mpc.bus = [
  1 3  0 0 0 0 1 1 0 0 1 1.1 0.9;  % slack [1];
  7 1 30 0 0 0 1 1 0 0 ...
      1 1.1 0.9
];
mpc.gen = [1, 0, 0, 99, -99, 1, 100, 1, 99, 0];
mpc.branch = [1 7 0 1 0 0 0 0 0 0 1 -360 360];
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_net(tmp_path / name)

    return write_and_load


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus["vm_pu"].to_dict()


def with_branches(*rows, case=CASE):
    """Each row is r, x, b, RATE_A and the tap, from bus 1 to bus 7."""
    table = "; ".join(f"1 7 {r} {x} {b} {rate} 0 0 {tap} 0 1" for r, x, b, rate, tap in rows)
    return f"{case}mpc.branch = [{table}];"


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("a = [1 -2 + 3, 4-1 -2^2 2^3^2 2^-1 (1 + 1) 1./4]", [[1, 1, 3, -4, 64, 0.5, 2, 0.25]]),
        ("b = 3; a = [b (2) b(1, 1) 12/sqrt(9) -Inf]", [[3, 2, 3, 4, -np.inf]]),
        ("a = [1 2 3; 4 5 6]; a(:, [1, 3]) = a(:, [1 3]) / 2; a(2, 1:2) = 0", [[0.5, 2, 1.5], [0, 0, 3]]),
        ("a = [1 2]; b = a; b(1, 1) = 5", [[1, 2]]),
        ("[~, two, ...\n three] = idx_bus; a = [two three]", [[2, 3]]),
        ("define_constants; a = [PD BR_X ANGMIN PF QMAX MU_PMAX APF]", [[3, 4, 12, 14, 4, 22, 21]]),
        ("a = 1; if 0\n for k = f(a(end)), a = g(k); end\n elseif ~a, a = 2; else a = 3; end", [[3]]),
        ("a = 1; if a, a = 2; else, a = f(3); end; a = a * 10", [[20]]),
        ("a = 1;\n%{\n%{\n%}\na = 2;\n%}\nreturn\na = 3", [[1]]),
        ("s.names = {'50% ] it''s'; 'a = 2'}; note = 'a; % '; a = sin(acos(0.6))", [[0.8]]),
    ],
)
def test_arithmetic_means_what_it_does_in_matlab(code, value):
    np.testing.assert_allclose(read_fields(code, ["a"])["a"], value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("% nothing", "no baseMVA"),
        (CASE + "disp(1)", "line 15 uses disp, and MATLAB code is not run"),
        (CASE + "mpc.bus(:, [PD, QD]) = 0;", "line 15 uses PD"),
        (CASE + "mpc = scale_load(2, mpc);", "line 15 changes mpc"),
        (CASE + "[mpc, x] = scale_load(2, mpc);", "line 15 calls scale_load"),
        (CASE + "\nk = find(mpc.bus(:, 3));", "line 16 calls find"),
        (CASE + "for k = 1:2\n mpc.bus(k, 3) = 0; end", "line 15 uses for"),
        (CASE + "if 1 > 2\n mpc.baseMVA = 1; end", "line 15 has '> 2'"),
        (CASE + "if 0\n mpc.baseMVA = 1;", "line 15 has an if without an end"),
        (CASE + "mpc.gen(1, :) = [];", "line 15 changes the size of mpc.gen"),
        (CASE + "mpc.bus(0, 3) = 1;", "line 15 names a row or column"),
        (CASE + "mpc.bus = mpc.bus';", "line 15 has"),
        (CASE + "mpc.bus = mpc.bus * mpc.bus;", r"line 15 applies \* to whole matrices"),
        (CASE + "mpc.cost = 2; mpc.baseMVA = mpc.cost;", "line 15 uses mpc.cost"),
        (CASE + "k = 1:1e12;", "line 15 takes the case past"),
        (CASE + "k = " + "(" * 5000, "line 15 nests"),
        (CASE + "mpc.bus3p = [1 2 3];", "three-phase"),
        (CASE.replace("100, 1, 99", "100, 0, 99"), "no generator in service"),
        (CASE.replace("360];", ""), "line 14 opens a table that has no closing bracket"),
        (CASE.replace("7 1 30", "7 1 30,5"), "line 10 has 14 values in row 2"),
        (CASE.replace("7 1 30", "7 1 30MW"), "line 10 has 'MW"),
        (CASE.replace("7 1 30", "7 1 sqrt(-1)"), "row 2 of its bus table: PD is nan"),
        (CASE.replace("7 1 30", "7.5 1 30"), "row 2 of its bus table: BUS_I is 7.5"),
        (CASE.replace("[1 7", "[1 8"), "row 1 of its branch table names bus 8"),
        (with_branches((0, 0, 0, 0, 0)), "row 1 of its branch table has neither"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_anything_else_is_refused_with_its_place(load, content, message):
    with pytest.raises(pp_vfb.InvalidFile, match=f"Cannot read .*two.m: .*{message}"):
        load("two.m", content)


def test_a_case_in_kilowatts_and_ohms_is_scaled(load):
    scaling = """define_constants
    mpc.bus(:, BASE_KV) = 20;
    mpc.bus(:, [PD QD]) = mpc.bus(:, [PD QD]) / 1e3;
    mpc.branch(:, BR_X) = mpc.branch(:, BR_X) / (mpc.bus(1, BASE_KV)^2 / mpc.baseMVA);
    """
    net = load("two.m", with_branches((0, 4, 0, 0, 0), case=CASE.replace("7 1 30", "7 1 30000")) + scaling)
    assert voltages(net)[6] == pytest.approx(np.sqrt(0.9))


def test_a_reference_without_a_generator_passes_to_the_first_pv_bus(load):
    code = "mpc.bus(:, 2:3) = [3 30; 2 0]; mpc.gen = [1 0 0 9 -9 1.1 100 0 9 0; 7 0 0 9 -9 1 100 1 9 0];"
    assert voltages(load("two.m", CASE + code)) == pytest.approx({0: np.sqrt(0.9), 6: 1})


def test_an_isolated_bus_takes_its_branches_along(load):
    case = CASE.replace("0.9\n]", "0.9; 9 4 5 0 0 0 1 1 0 0 1 1.1 0.9]")
    net = load("two.m", case.replace("360];", "360; 7 9 0 0.1 0.5 0 0 0 0 0 1 -360 360];"))
    assert voltages(net)[6] == pytest.approx(np.sqrt(0.9))


@pytest.mark.parametrize("tap", [0, 0.9])
def test_a_branch_needs_no_reactance(load, tap):
    net = load("two.m", with_branches((0.5, 0, 0, 0, tap)))
    source = 1 / (tap or 1)
    expected = (source + np.sqrt(source**2 - 4 * 0.5 * 0.3)) / 2  # v * (source - v) / r = p
    assert voltages(net)[6] == pytest.approx(expected)
    curve = paper.pv_curve(net, pp_vfb.Axis.bus(6))
    assert curve.nose.value == pytest.approx(100 * source**2 / (4 * 0.5))


def test_a_dcline_is_left_out_as_by_runpf_and_can_be_switched_on(load):
    net = load("two.m", CASE + "mpc.dcline = [1 7 1 10 9 0 0 1 1.02 0 20 -Inf Inf -9 9 0.5 0.05];")
    assert voltages(net)[6] == pytest.approx(np.sqrt(0.9))
    assert "10 MW" in net["vfb_caveats"][0]
    net.dcline["in_service"] = True
    assert voltages(net)[6] == pytest.approx(1.02) and net.res_dcline["p_to_mw"][0] == pytest.approx(-9)


@pytest.mark.parametrize("form", ["m", "windows m", "mpc", "other name", "version 1"])
def test_matpower_cases_give_the_closed_form_voltage(load, tmp_path, form):
    if form in ("m", "windows m"):
        net = load("two.m", CASE if form == "m" else CASE.replace("\n", "\r\n").encode("cp1252"))
    else:
        scipy.io.savemat(
            tmp_path / "two.mat", {"mpc": {"mpc": TABLES}, "other name": {"two": TABLES}}.get(form, TABLES)
        )
        net = read_net(str(tmp_path / "two.mat"))
    # 0.3 p.u. over a reactance of 1 p.u. leaves v**2 = 1/2 + sqrt(1/4 - 0.3**2).
    assert voltages(net) == pytest.approx({0: 1, 6: np.sqrt(0.9)})
    assert net.bus["name"][6] == "MATPOWER bus 7"


@pytest.mark.parametrize("charging", [0.2, -0.2])
@pytest.mark.parametrize("rated_kv", [(20, 110), (110, 20)])
def test_a_matpower_transformer_keeps_its_tap_shift_and_charging(tmp_path, rated_kv, charging):
    tables = {name: np.array(table, float) for name, table in TABLES.items()}
    tables["bus"][:, 9] = rated_kv
    tables["branch"][0, [2, 4, 8, 9]] = 0.1, charging, 0.95, 10
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": tables})
    net = read_net(str(tmp_path / "two.mat"))
    voltage = voltages(net)[6] * np.exp(1j * np.radians(net.res_bus["va_degree"][6]))
    behind_tap = 1 / (0.95 * np.exp(1j * np.radians(10)))
    current = (behind_tap - voltage) / (0.1 + 1j) - 0.5j * charging * voltage
    assert voltage * current.conjugate() == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(("rated_kv", "tap"), [((110, 110), 0), ((110, 20), 0), ((110, 20), 0.95)])
def test_a_matpower_branch_stays_out_of_service(tmp_path, rated_kv, tap):
    tables = {name: np.array(table, float) for name, table in TABLES.items()}
    tables["bus"][:, 9] = rated_kv
    tables["branch"] = np.repeat(tables["branch"][:1], 2, axis=0)
    tables["branch"][:, 5] = 100  # early releases of pandapower need a rating
    tables["branch"][0, [8, 10]] = tap, 0
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": tables})
    assert voltages(read_net(str(tmp_path / "two.mat")))[6] == pytest.approx(np.sqrt(0.9))


def test_every_matpower_generator_in_service_holds_its_bus(load):
    rows = [
        "1 0 0 99 -99 1.07 100 0 99 0",
        "1 0 0 99 -99 1 100 1 99 0",
        "7 5 0 50 -50 1.07 100 0 99 0",
        "7 20 0 4 -4 1.05 100 1 99 0",
        "7 10 0 20 -20 1.05 100 1 99 0",
    ]
    net = load("two.m", CASE.replace("7 1 30", "7 2 30").replace("1, 0, 0, 99, -99, 1, 100, 1, 99, 0", ";".join(rows)))
    assert voltages(net) == pytest.approx({0: 1, 6: 1.05})
    # No active power flows, so 1.05 p.u. takes 1.05 * 0.05 p.u. of Q: more than one generator has, less than both.
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert net.res_gen["q_mvar"].sum() == pytest.approx(5.25)
    assert net.gen["in_service"].tolist() == [False, True, True]


@pytest.mark.parametrize("rated_kv", [(20, 110), (110, 20)])
def test_a_matpower_transformer_without_a_tap_keeps_its_rating(tmp_path, rated_kv):
    tables = {name: np.array(table, float) for name, table in TABLES.items()}
    tables["bus"][:, 9] = rated_kv
    tables["branch"][0, 5] = 40
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": tables})
    net = read_net(str(tmp_path / "two.mat"))
    assert voltages(net)[6] == pytest.approx(np.sqrt(0.9))
    assert net.res_trafo["loading_percent"][0] == pytest.approx(100 * 30 / np.sqrt(0.9) / 40)
    assert net.trafo["shift_degree"][0] == 0


@pytest.mark.parametrize("charging", [0.2, -0.2])
def test_a_transformers_charging_goes_out_with_it(load, charging):
    net = load("two.m", with_branches((0, 1, 0, 0, 0), (0, 1, charging, 0, 0.95)))
    axes = pp_vfb.Axis.bus(6), pp_vfb.Axis.bus(6, "q_mvar")
    boundary = paper.trace_axes(net, *axes, nminus1_cases={"trafo": {"index": [0]}})
    points = boundary.points.query("outage_element == 'trafo' and limit == 'min_vm_pu'")
    # What is left is a reactance of 1 p.u., over which p**2 + (q + v**2)**2 = v**2.
    assert len(points) > 2
    np.testing.assert_allclose(np.hypot(points["x"] / 100, points["y"] / 100 + 0.9**2), 0.9, atol=1e-7)
    after = boundary.net_at(net, *points[["x", "y"]].iloc[1], outage=("trafo", 0))
    assert voltages(after)[6] == pytest.approx(0.9)


@pytest.mark.parametrize("charging", [0.2, -0.2])
@pytest.mark.parametrize(("rated_kv", "tap"), [("110; 110", 0), ("110; 20", 0.95), ("20; 110", 1.05)])
def test_rate_a_is_the_power_at_either_end_also_after_to_json(load, charging, rated_kv, tap):
    net = load("two.m", with_branches((0.05, 0.3, charging, 45, tap)) + f"mpc.bus(:, 10) = [{rated_kv}];")
    net = load("two.json", pp.to_json(net))
    point = paper.boundary_point(net, pp_vfb.Axis.bus(6), max_loading_percent="net", min_vm_pu=0.5, max_vm_pu=1.5)
    net.load["p_mw"] = point.value
    end, start = voltages(net)[6] * np.exp(1j * np.radians(net.res_bus["va_degree"][6])), 1 / (tap or 1)
    sent = start * np.conj((start - end) / (0.05 + 0.3j) + 0.5j * charging * start)
    assert max(100 * abs(sent), point.value) == pytest.approx(45)
