"""The statements of a MATPOWER case file. They are evaluated here, and the file is never run.

The closed set: assignments of arithmetic to names and to parts of tables, MATPOWER's names for the columns, and
``if`` on a constant.
"""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from pandapower_vfb._io.matlab_expressions import NAME, TEXT, Expressions

# Each function's outputs in their order, with the column, or else the code, that each stands for.
_INDEX_NAMES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        (1, 2, 3, 4, *range(1, 18)),
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        (*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        (*range(1, 11), *range(22, 26), *range(11, 22)),
    ),
    "idx_ct": (
        "CT_LABEL CT_PROB CT_TABLE CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_ROW CT_COL "
        "CT_CHGTYPE CT_REP CT_REL CT_ADD CT_NEWVAL CT_TLOAD CT_TAREALOAD CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ "
        "CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P CT_TGENCOST CT_TAREAGENCOST CT_MODCOST_F CT_MODCOST_X",
        (1, 2, 3, *range(1, 7), 4, 5, 6, 1, 2, 3, 7, 7, 8, *range(1, 7), 9, 10, -1, -2),
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", (1, 2, 1, 2, 3, 4, 5)),
}
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_TEXT_OR_COMMENT = re.compile(rf"({TEXT})|[%#].*|\.\.\..*\n?")
_BRACKET_OR_END = re.compile(r"[(\[{}\]);,\n]")
_BRACKET = re.compile(r"[(\[{}\])]")
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_CLOSERS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")


def read_fields(text: str, fields: Collection[str]) -> dict[str, np.ndarray]:
    """The matrices of those ``fields`` that the file sets. The case's other fields, such as costs, are passed over."""
    source = re.sub(r"\r\n?", "\n", text) + "\n"
    script = _Script(_code_of(source), source, fields)
    try:
        with np.errstate(all="ignore"):
            script.evaluate()
    except RecursionError:
        script.refuse_code("nests its brackets too deeply")
    return {field: script.values[name] for field in fields if (name := script.prefix + field) in script.values}


def _code_of(source: str) -> str:
    """Blank out comments, continuations and the insides of strings. Everything else keeps its position."""
    parts, depth, done = [], 0, 0
    for mark in _BLOCK_MARK.finditer(source):
        parts.append(" " * (mark.start() - done) if depth else source[done : mark.start()])
        depth, done = max(depth + (1 if mark[1] == "{" else -1), 0), mark.start()
    code = "".join(parts) + ("" if depth else source[done:])
    return _TEXT_OR_COMMENT.sub(lambda match: ("'" if match[1] else " ") * len(match[0]), code)


class _Script(Expressions):
    def __init__(self, code: str, source: str, fields: Collection[str]) -> None:
        super().__init__(code, source)
        self.fields = fields
        self.prefix = ""  # "mpc.", or "" in the first version of the format, which has a variable for each table

    def evaluate(self) -> None:
        if self._start() == "function":
            self._pass_statement()
        open_ifs = 0
        while (word := self._start()) is not None:
            if word in ("function", "return", "endfunction") or (word == "end" and not open_ifs):
                return
            if word == "if":
                self.take(word)
                open_ifs += self._is_true() or self._pass_block(until_else=True)
            elif word in ("else", "elseif", "end", "endif") and open_ifs:
                self.take(word)
                open_ifs -= 1
                if word.startswith("else"):
                    self._pass_block(until_else=False)
            else:
                self._statement(word)
                self.expect(r"[;,\n]")

    def _start(self) -> str | None:
        """Move to the next statement, and give its first word. None is the end of the file."""
        self.take(r"[\s;,]+")
        word, start = self.take(NAME), self.at
        self.at = start - len(word)
        return word if self.at < len(self.code) else None

    def _is_true(self) -> bool:
        is_negated, value = bool(self.take("[~!]")), self._power(False)
        if value.size != 1:
            self.refuse_code("has a condition on a whole table")
        self.expect(r"[;,\n]")
        return bool(value.item()) != is_negated

    def _pass_block(self, until_else: bool) -> bool:
        """Pass over a branch that is not taken. True if another branch of the same ``if`` is."""
        opening, depth = self.at - 1, 0
        while (word := self._start()) is not None:
            if not depth and until_else and word in ("else", "elseif"):
                self.take(word)
                if word == "else" or self._is_true():
                    return True
            elif word in ("else", "try", *_CLOSERS):  # a statement may follow these without a separator
                self.take(word)
                depth += (word == "try") - (word in _CLOSERS)
                if depth < 0:
                    return False
            else:
                depth += word in _OPENERS
                self._pass_statement()
        self.refuse("has an if without an end", opening)

    def _pass_statement(self) -> None:
        """Move to the separator that ends this statement."""
        opening, depth = self.at, 0
        while match := (_BRACKET if depth else _BRACKET_OR_END).search(self.code, self.at):
            if match[0] in ";,\n":
                self.at = match.start()
                return
            depth, self.at = depth + (1 if match[0] in "([{" else -1), match.end()
        self.refuse("opens a table that has no closing bracket", opening)

    def _statement(self, name: str) -> None:
        if not name:
            outputs = re.findall(r"\w+|~", self.expect(r"\[[\w\s,~]*\][ \t]*="))
            function = self.expect(NAME)
            if function not in _INDEX_NAMES:
                self.refuse_code(f"calls {function}")
            self.take(r"\([ \t]*\)")
            self._name_columns(outputs, function)
        elif self.take(r"define_constants\b"):
            for function, (names, _) in _INDEX_NAMES.items():
                self._name_columns(names.split(), function)
        else:
            self.take(NAME)
            self._assignment(name)

    def _name_columns(self, names: list[str], function: str) -> None:
        for name, number in zip(names, _INDEX_NAMES[function][1], strict=False):
            self.values[name] = np.array([[float(number)]])

    def _assignment(self, name: str) -> None:
        struct, dot, field = name.partition(".")
        if dot and field not in self.fields:
            self._pass_statement()
        elif self.take(r"=(?!=)"):
            if not dot and self.prefix == f"{name}.":
                self.refuse_code(f"changes {name} as a whole")
            if dot and self.prefix not in ("", struct + dot):
                self.refuse_code(f"starts a second case, {struct}")
            self.prefix = struct + dot if dot else self.prefix
            if self.take(r"'+|struct\b(?:[ \t]*\([ \t]*\))?"):  # neither holds a number
                self.values.pop(name, None)
            else:
                self.values[name] = self.expression().copy()
        elif name in self.values and self.take(r"\("):
            places = self.subscripts(name)
            self.expect(r"=(?!=)")
            value, shape = self.expression(), (places[0].size, places[1].size)
            if value.size != 1 and value.squeeze().shape != np.empty(shape).squeeze().shape:
                self.refuse_code(f"changes the size of {name}")
            self.values[name][places] = value if value.size == 1 else value.reshape(shape)
        else:
            self.refuse_code(f"uses {name}")
