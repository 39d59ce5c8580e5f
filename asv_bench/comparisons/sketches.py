"""The peer sketches, each with its size in bytes and its own quantile function."""

import crick
import datasketches
import ddsketch
import fastdigest
import numpy as np

import pwl_numba as pwl

_ENDS = np.geomspace(1e-7, 0.01, 2000)
LEVELS = np.unique(np.concatenate(([0, 1], _ENDS, 1 - _ENDS, np.linspace(0.01, 0.99, 20_001))))


def _from_quantiles(values):
    return pwl.PiecewiseLinear(np.maximum.accumulate(values), LEVELS)


def build_fastdigest(sample, centroids=1000):
    return fastdigest.TDigest.from_values(sample, max_centroids=centroids)


def build_crick(sample):
    digest = crick.TDigest()
    digest.update(sample)
    digest.size()  # flushes its buffer
    return digest


def build_kll(sample, k=200):
    sketch = datasketches.kll_doubles_sketch(k)
    sketch.update(sample)
    return sketch


def read(sketch):
    """Return the bytes of the numbers that a sketch stores, and its distribution."""
    if isinstance(sketch, fastdigest.TDigest):
        return 16 * sketch.n_centroids, _from_quantiles(sketch.quantile_vec(LEVELS.tolist()))
    if isinstance(sketch, crick.TDigest):
        return 16 * len(sketch.centroids()), _from_quantiles(sketch.quantile(LEVELS))
    return 8 * sketch.num_retained, _from_quantiles(sketch.get_quantiles(LEVELS.tolist()))


def read_ddsketch(sample, accuracy=0.01):
    """Build a DDSketch, and return the bytes of its counts and its exact step function."""
    sketch = ddsketch.DDSketch(accuracy)
    for value in sample.tolist():
        sketch.add(value)
    store = sketch._store
    values = [sketch._mapping.value(store.offset + k) for k in range(len(store.bins))]
    weights = [sketch._zero_count, *store.bins]
    return 8 * np.count_nonzero(weights), pwl.PiecewiseLinear.from_sample(
        [0, *values], weights=weights
    )


BUILDERS = {"fastdigest": build_fastdigest, "crick": build_crick, "KLL": build_kll}
