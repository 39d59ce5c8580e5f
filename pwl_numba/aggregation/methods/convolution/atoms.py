"""Add up the atoms of independent risks exactly.

A lattice would smear them. So their sum is found here, and its smeared version is taken out of the
lattice's result. Atoms too many to list are left to the lattice, the lightest first.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from pwl_numba.aggregation.methods.convolution.lattice import SumAtoms
from pwl_numba.aggregation.portfolios.base import ValueGrid, common_unit, merged
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Atoms

#: The most pairs in one step of listing the sums: if atoms are all there is, and beside a lattice.
_MOST_PAIRS, _FEW_PAIRS = 2_000_000, 20_000
_MOST_WORK = 40_000_000  # pairs or grid points, over all risks and nodes of the factor
_MOST_GRID = 1 << 22


class AtomPlan(NamedTuple):
    """How to add some of each risk's atoms. Values here are times the lattice's sign."""

    atoms: list[Atoms]
    values: Floats  #: of the sum
    #: For each risk: the matrix that takes pairs of a sum so far and an atom to the new sums; or,
    #: on a common grid, each atom's place on it.
    moves: list
    on_grid: bool
    is_whole: bool  #: whether these atoms are all that the window holds
    is_complete: bool = True  #: whether no atom of the window was left to the lattice

    def _added(self, total: Floats, risk: int, masses: Floats) -> Floats:
        """Add one risk to sums whose last two axes are the factor's nodes and the values."""
        move = self.moves[risk]
        if not self.on_grid:
            pairs = total[..., None] * masses[:, None, :]
            return (pairs.reshape(-1, move.shape[0]) @ move).reshape(*total.shape[:-1], -1)
        own = np.zeros((len(masses), move[-1] + 1))
        own[:, move] = masses
        length = total.shape[-1] + move[-1]
        size = fft.next_fast_len(int(length), real=True)
        product = fft.rfft(total, size) * fft.rfft(own, size)
        return fft.irfft(product, size)[..., : min(length, self.values.size)]

    def masses(self, given: list[Floats], weights: Floats, origins: Floats | None) -> Floats:
        """Return `SumAtoms.masses` from the risks' conditional masses; all rows given `origins`."""
        total = np.ones((1, weights.size, 1))
        for risk, masses in enumerate(given):
            parts = [self._added(total, risk, masses)]
            if origins is not None:
                distances = self.atoms[risk].values - origins[risk]
                parts.append(self._added(total[:1], risk, masses * distances))
            total = np.concatenate(parts)
        return np.einsum("j,rjk->rk", weights, total)

    def steps(self, masses: Floats, sign: int) -> SumAtoms:
        """Return the sum's atoms."""
        noise = 1e-15 * len(self.atoms) if self.on_grid else 0.0
        return SumAtoms(sign * self.values + 0.0, masses, noise)


def _listed(atoms: list[Atoms], top: float, most: float, whole: bool) -> AtomPlan | None:
    values, moves, room = np.zeros(1), [], top - sum(each.values[0] for each in atoms)
    size = sum(abs(each.values[0]) for each in atoms)
    for each in atoms:
        most -= (count := values.size * each.values.size)
        if count > (_MOST_PAIRS if whole else _FEW_PAIRS) or most < 0:
            return None
        sums = (values[:, None] + each.values).ravel()
        inside = np.flatnonzero(sums - sums[0] <= room)
        values, targets = merged(sums[inside], size)
        moves.append(
            sparse.csr_array((np.ones(inside.size), (inside, targets)), (count, values.size))
        )
    return AtomPlan(atoms, values, moves, False, whole)


def _on_grid(atoms: list[Atoms], top: float, most: float, whole: bool) -> AtomPlan | None:
    unit = common_unit(np.concatenate([np.diff(each.values) for each in atoms]))
    if unit is None:
        return None
    grid = ValueGrid(sum(each.values[0] for each in atoms), unit)
    places = [np.rint((each.values - each.values[0]) / unit).astype(np.int64) for each in atoms]
    count = min(int((top - grid.anchor) / unit), sum(int(each[-1]) for each in places)) + 1
    if count > min(most / len(atoms), _MOST_GRID):
        return None
    return AtomPlan(atoms, grid.at(np.arange(count, dtype=float)), places, True, whole)


def plan_sums(atoms: list[Atoms], top: float, nodes: int, is_all: bool) -> AtomPlan | None:
    """Plan the sums up to `top` of as many atoms as is affordable; None if there are none."""
    most, whole, given = _MOST_WORK / nodes, is_all, atoms
    while all(each.values.size for each in atoms) and sum(a.values[0] for a in atoms) <= top:
        # Listing keeps the digits of small masses, so it comes first where it is cheap.
        for route, share in ((_listed, 0.05), (_on_grid, 1 if whole else 0.05), (_listed, 1)):
            if found := route(atoms, top, share * most, whole):
                return found._replace(is_complete=atoms is given)
        keep, whole = max(each.values.size for each in atoms) // 3, False
        atoms = [each.take(np.sort(np.argsort(-each.mass, kind="stable")[:keep])) for each in atoms]
    return None
