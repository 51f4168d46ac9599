"""Seeded small grids with a few options each, and their answer with every scenario solved as a net of its own."""

import copy
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, product

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ContinuousTapControl, DERController, DiscreteTapControl
from pandapower.control.controller.DERController import DERBasics, QModels
from scipy.optimize import minimize

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis

OPTIONS = (
    *("outages", "steps", "settings", "taps", "q_of_v"),
    *("q_limits", "three_phases", "relax", "vm_change", "rise_and_fall"),
)
FAR_END, OTHER_BUS = 5, 6
MOST_MW = 400.0
ZERO_SEQUENCE = {"r0_ohm_per_km": 0.6, "x0_ohm_per_km": 1.2, "c0_nf_per_km": 5.0}
WINDINGS = {"vk0_percent": 12.0, "vkr0_percent": 0.4, "mag0_percent": 100.0, "mag0_rx": 0.1, "si0_hv_partial": 0.9}
TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 1.25, "tap_changer_type": "Ratio"}


def combinations_in_order():
    """Triples and pairs by turns. Each brings as many new pairs of options as it can, so a few seeds see most."""
    random, seen = np.random.default_rng(0), set()
    left = [own for size in (2, 3) for own in combinations(OPTIONS, size) if not {"q_limits", "three_phases"} <= {*own}]
    left = [left[number] for number in random.permutation(len(left))]
    while left:
        left.remove(best := max(left, key=lambda own: len({*combinations(own, 2)} - seen)))
        seen |= {*combinations(best, 2)}
        yield best


COMBINATIONS = list(combinations_in_order())


@cache
def empty():
    return pp.create_empty_network()


def q_of_v(start, width):
    return QModels.QModelQVCurve(DERBasics.QVCurve([0.93, 0.97, start, start + width], [0.4, 0.0, 0.0, -0.4]))


def grid(random):
    """Two transformers feed the ends of the ring 1-3-4-2 with its chord. Lines lead on to buses 5, 6 and 7."""
    net = copy.deepcopy(empty())
    pp.create_buses(net, 8, [110.0, *[20.0] * 7])
    pp.create_ext_grid(net, 0, 1.01, s_sc_max_mva=2000.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_transformers_from_parameters(
        net, [0, 0], [1, 2], 25.0, 110.0, 20.0, 0.4, random.uniform(10, 14, 2), 10.0, 0.05, shift_degree=150.0,
        vector_group="Dyn", tap_min=-2, tap_max=int(random.integers(1, 4)), **WINDINGS, **TAP,
    )  # fmt: skip
    ends, lengths = ([1, 3, 4, 1, 4, 3, 3], [3, 4, 2, 4, 5, 6, 7]), random.uniform(2, 6, 7)
    resistances, ratings = random.uniform(0.15, 0.35, 7), random.uniform(0.35, 0.8, 7)
    pp.create_lines_from_parameters(net, *ends, lengths, resistances, 0.36, 60.0, ratings, **ZERO_SEQUENCE)
    demand = random.uniform(0.3, 1.5, 5)
    pp.create_loads(net, [3, 4, 5, 6, 7], demand, demand * random.uniform(0.1, 0.4, 5))
    pp.create_sgen(net, OTHER_BUS, random.uniform(1, 3), sn_mva=5.0, type="wye")
    return net


@dataclass
class Drawn:
    """The question is how large a plant can be at `FAR_END`."""

    names: tuple[str, ...]
    net: pp.pandapowerNet
    plant: dict = field(default_factory=dict)
    """Keywords of `Axis.plant`, without ``profile``."""
    shares: pd.Series | None = None
    limits: dict = field(default_factory=dict)
    """The options that hold in each scenario alone too."""
    profiles: dict = field(default_factory=dict)
    outages: dict = field(default_factory=dict)
    bands: dict = field(default_factory=dict)
    """By transformer. `with_controllers` gives the net that has them."""

    @classmethod
    def of(cls, seed):
        random, names = np.random.default_rng(seed), COMBINATIONS[seed % len(COMBINATIONS)]
        drawn = cls(names, grid(random), limits={"min_vm_pu": 0.9, "max_vm_pu": random.uniform(1.06, 1.09)})
        if random.random() < 0.3 and not {"rise_and_fall", "relax"} & {*names}:
            drawn.plant["sign"] = "load"
        for name in names:
            getattr(drawn, f"_add_{name}")(random)
        return drawn

    @property
    def steps(self):
        return next(iter(self.profiles.values())).index.tolist() if self.profiles else [None]

    @property
    def options(self):
        outages = {"nminus1_cases": {table: {"index": rows} for table, rows in self.outages.items()}}
        scenarios = {**(outages if self.outages else {}), **({"profiles": self.profiles} if self.profiles else {})}
        return self.limits | scenarios | {"restoration": "none"}

    def relax(self):
        """Regulators at opposite edges share the limits of other settings, and so are no net of their own."""
        self.limits |= {"existing_violations": "relax", "relax_by_pu": 0.03, "relax_by_percent": 20.0}
        self.bands = {trafo: band for trafo, band in self.bands.items() if trafo == 0}

    def with_controllers(self):
        net = copy.deepcopy(self.net)
        for trafo, band in self.bands.items():
            DiscreteTapControl(net, trafo, *band)
        return net

    def nets_alone(self, step):
        """One for each outage and each corner of the dead bands."""
        return (self._net_alone(step, *pair) for pair in product(self._states(), product(*self.bands.values())))

    def _states(self):
        return [None, *((table, row) for table, rows in self.outages.items() for row in rows)]

    def _net_alone(self, step, outage, set_points):
        net = self.at_step(copy.deepcopy(self.net), step)
        if outage:
            net[outage[0]].at[outage[1], "in_service"] = False
        for trafo, vm_pu in zip(self.bands, set_points, strict=True):
            ContinuousTapControl(net, trafo, vm_pu, tol=1e-9)
        return net

    def at_step(self, net, step):
        for (table, column), values in self.profiles.items():
            net[table].loc[values.columns, column] = values.loc[step]
        return net

    def alone(self, step):
        """The largest plant at full output at one step, or 0 if a limit is broken without it."""
        return min(map(self._first_limit, self.nets_alone(step)))

    def alone_within_bands(self, step):
        """The same with the worst voltages between the edges too, by a grid and then Nelder and Mead's method."""
        bands, found = list(self.bands.values()), []
        for outage in self._states():

            def size(set_points, outage=outage):
                return self._first_limit(self._net_alone(step, outage, set_points))

            start = min(product(*(np.linspace(*band, 7) for band in bands)), key=size)
            simplex = [start, *(start + np.diag(np.sign(np.mean(bands, axis=1) - start + 1e-9) * 0.002))]
            options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-5}
            found.append(minimize(size, start, method="Nelder-Mead", bounds=bands, options=options).fun)
        return min(found)

    def _first_limit(self, net):
        try:
            axis = Axis.plant(FAR_END, **self.plant)
            return pp_vfb.boundary_point(net, axis, bounds=(0, MOST_MW), **self.limits).value
        except pp_vfb.NoFeasibleRegion:
            return 0.0

    def _add_outages(self, random):
        """The loss of a transformer takes the other's tap to a stop, and that of line 6 cuts off a load."""
        self.outages = {"line": random.choice([0, 1, 2, 3, 6], 2 - ("taps" in self.names), replace=False).tolist()}
        self.outages["trafo"] = [int(random.integers(2))]

    def _add_steps(self, random):
        """The source's voltage is far off at one of them, which takes taps, curves and gens into other modes."""
        count = 3 if {"outages", "taps"} & {*self.names} else 9
        source = random.uniform(1.0, 1.02, count)
        source[random.integers(count)] = random.choice([0.975, 1.04])
        self.profiles["ext_grid", "vm_pu"] = pd.DataFrame({0: source})
        self.profiles["load", "scaling"] = pd.DataFrame(random.uniform(0.1, 1.3, (count, 5)))
        self.profiles["sgen", "p_mw"] = pd.DataFrame({0: random.uniform(0, 4, count)})
        if "q_of_v" not in self.names and random.random() < 0.5:
            self.shares = pd.Series(random.permutation([0.0, *random.uniform(0.6, 1, count - 1)]))

    def _add_settings(self, random):
        net, count = self.net, len(self.steps) if self.profiles else 3
        pp.create_switch(net, 4, 3, "l", closed=bool(random.integers(2)))
        pp.create_switch(net, 1, 2, "b", closed=False)
        pp.create_shunt(net, 4, -0.6, step=0, max_step=3)
        pp.create_ward(net, 3, 0.2, 0.1, 0.1, 0.0)
        net.line["max_loading_percent"] = 100.0

        def flags():
            return random.permutation([True, False, *random.integers(2, size=count - 2).astype(bool)])

        offered = {
            ("switch", "closed", 0): flags(),
            ("load", "in_service", 2): flags(),
            ("shunt", "step", 0): random.integers(0, 4, count),
            ("ward", "ps_mw", 0): random.uniform(-1, 1, count),
            ("line", "max_i_ka", 4): random.uniform(0.15, 0.4, count),
            ("line", "max_loading_percent", 4): random.uniform(40, 100, count),
            ("line", "in_service", 6): flags(),
        }
        if "taps" not in self.names:  # closing the coupler would make both controllers hold one voltage
            offered |= {("trafo", "tap_pos", 1): random.integers(-1, 2, count), ("switch", "closed", 1): flags()}
        for number in random.choice(len(offered), 4, replace=False):
            (*key, row), values = list(offered.items())[number]
            own = pd.DataFrame({row: values})
            self.profiles[tuple(key)] = pd.concat([self.profiles.get(tuple(key)), own], axis=1)
        net.trafo["tap_pos"], net.shunt["step"] = 0.0, 0.0

    def _add_taps(self, random):
        trafos = [0, 1] if random.random() < 0.5 and len({"outages", "steps", "settings"} & {*self.names}) < 2 else [0]
        self.bands = {trafo: (low := random.uniform(0.995, 1.01), low + 0.022) for trafo in trafos}

    def _add_q_of_v(self, random):
        DERController(self.net, 0, q_model=q_of_v(random.uniform(1.0, 1.03), 0.03))
        if "sign" not in self.plant and random.random() < 0.6:
            self.plant["q_model"] = q_of_v(random.uniform(1.02, 1.05), 0.04)

    def _add_q_limits(self, random):
        most = random.uniform(0.5, 4)
        pp.create_gen(self.net, 4, 1.0, random.uniform(1.0, 1.02), min_q_mvar=-most, max_q_mvar=most)

    def _add_three_phases(self, random):
        pp.create_asymmetric_load(self.net, 4, *random.uniform(0, 0.5, 3), type=random.choice(["wye", "delta"]))
        if random.random() < 0.4 and "rise_and_fall" not in self.names:
            self.plant["phase"] = "b"

    def _add_relax(self, random):
        """A line, and mostly a voltage, is beyond its limit in some scenarios and not in others."""
        self.net.line.at[5, "max_i_ka"] = 0.04
        self.relax()
        self.limits["max_vm_pu"] = random.uniform(1.0, 1.04)

    def _add_vm_change(self, random):
        self.limits["max_vm_change_pu"] = random.uniform(0.015, 0.05) + 0.1 * ("rise_and_fall" in self.names)

    def _add_rise_and_fall(self, random):
        """The plant raises its voltage until reactive losses pull it down. Only the highest peak breaks the limit."""
        self.net.line["r_ohm_per_km"] /= 2
        self.limits |= {"max_loading_percent": None, "min_vm_pu": 0.85}
        axis, peaks = Axis.plant(FAR_END, **self.plant), []
        for net in (net for step in self.steps for net in self.nets_alone(step)):
            curve = pp_vfb.pv_curve(net, axis, bus=FAR_END, bounds=(0, MOST_MW), kind="solvability")
            peaks.append(curve.vm_pu[FAR_END].to_numpy().max())
        self.limits["max_vm_pu"] = pd.Series({FAR_END: max(peaks) - random.uniform(1e-4, 1e-3)})
