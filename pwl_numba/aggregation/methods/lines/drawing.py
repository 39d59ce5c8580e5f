"""Draw a block of lines from the mixture of normals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pwl_numba.aggregation.methods.base import REPLICATES
from pwl_numba.core.elementary import LANES, exp, multiply
from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, Ints, fused_helper
from pwl_numba.core.vectors import prefer_vectors
from pwl_numba.simulation.normal import normal_quantile
from pwl_numba.simulation.tables import REACH, Indices, Tables, to_values

#: A block has this many Sobol points, each in every replicate.
POINTS = LANES // REPLICATES
#: The first coordinates across the lines: the t copula's scale, and a part's own direction.
SCALE, OWN = 0, 1


class Proposal(NamedTuple):
    """How lines are drawn. A line is T = (t * direction + rest) * scale, for a normal t."""

    direction: Floats
    #: Takes the coordinates to the rest, with a row for each risk. Each part's centre follows.
    matrix: Floats
    offsets: Floats  #: for each part, the logarithm of its share less half its squared centre
    #: For each part, the normal of the mirror that turns the coordinate `OWN` towards its centre.
    mirrors: Floats
    is_t: bool
    start: float  #: a typical root


class SobolPoints(NamedTuple):
    """Sobol points of 30 bits, and each part's random digital shift for each replicate."""

    digits: NDArray[np.int32]
    shifts: NDArray[np.int32]  #: by part, column and lane
    columns: Ints  #: the column of each coordinate, and then that of the place on a line
    normals: Floats  #: see `normal.normal_table`


class Block(NamedTuple):
    """Room for one block of lines, with a column for each."""

    coordinates: Floats
    #: The scaled rest of each risk; then each part's term of the mixture's density.
    products: Floats
    values: Floats  #: of each risk, at one point of each line
    scales: Floats
    weights: Floats
    places: Floats  #: uniform; they move the rule along each line, which makes it unbiased
    spare: Floats
    found: Indices  #: the pieces of one risk


@fused_helper
def draw(
    tables: Tables, mixture: Proposal, points: SobolPoints, part: int, first: int, block: Block
) -> None:
    """Fill a block with the lines of one part of the mixture, from its Sobol point `first` on."""
    prefer_vectors()
    dim, size, y = mixture.direction.size, points.columns.size - 1, block.coordinates
    for j in range(size + 1):
        column, row = points.columns[j], y[j] if j < size else block.places
        shifts = points.shifts[part, column]
        for k in range(POINTS):
            digit = points.digits[first + k, column]
            for m in range(REPLICATES * k, REPLICATES * (k + 1)):
                row[m] = ((digit ^ shifts[m]) + 0.5) * 2.0**-30
        for m in range(LANES if j < size else 0):
            row[m] = normal_quantile(points.normals, row[m])
    mirror, centre, spare = mixture.mirrors[part], mixture.matrix[dim + part], block.spare
    for m in range(LANES):
        spare[m] = 0.0
    for j in range(size):
        for m in range(LANES):
            spare[m] += mirror[j] * y[j, m]
    for j in range(size):
        for m in range(LANES):
            y[j, m] += centre[j] - mirror[j] * spare[m]
    multiply(mixture.matrix, y, block.products)
    # A line weighs the normal density over that of the whole mixture, not over its own part's.
    weights = block.weights
    for m in range(LANES):
        weights[m], block.scales[m] = 0.0, 1.0
    for k in range(mixture.offsets.size):
        terms = block.products[dim + k]
        for m in range(LANES):
            terms[m] += mixture.offsets[k]
        exp(terms, 1.0, spare)
        for m in range(LANES):
            weights[m] += terms[m]
    for m in range(LANES):
        weights[m] = 1 / weights[m]
    if mixture.is_t:
        for m in range(LANES):
            block.scales[m] = clip(y[SCALE, m], -REACH, REACH)
        to_values(tables, dim, block.scales, block.found)
        for risk in range(dim):
            for m in range(LANES):
                block.products[risk, m] *= block.scales[m]
