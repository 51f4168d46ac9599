"""Symmetrical components, in the order zero, positive, negative."""

from __future__ import annotations

import numpy as np

PHASES = ("a", "b", "c")
TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
"""The matrix A: its column k holds the three phase voltages of one unit of sequence k."""
TO_SEQUENCES = TO_PHASES.conj().T / 3


def by_phase(admittances: np.ndarray) -> np.ndarray:
    """A diag(y) A⁻¹, from (sequence, ..., m) to (phase of the voltage, ..., 3 m).

    The last axis runs over the m items, and within each over the phase of the current.
    """
    blocks = np.einsum("kv,k...,ik->v...i", TO_SEQUENCES, admittances, TO_PHASES, optimize=True)
    return blocks.reshape(*blocks.shape[:-2], -1)


def tripled(positions: np.ndarray) -> np.ndarray:
    """The nodes or branches of all phases, along the last axis, for those of one sequence."""
    return (3 * positions[..., None] + np.arange(3)).reshape(*positions.shape[:-1], -1)
