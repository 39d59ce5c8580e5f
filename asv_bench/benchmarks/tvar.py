"""TVaR compression: the tables of Arbenz and Guevara-Alarcón (2016), and the default."""

import os
import subprocess
import sys
import tempfile

import numpy as np

import pwl_numba as pwl

from .common import FIRST_CALL, STANDARD, extra_memory


class _Compression:
    repeats = 1

    def prepare(self, compressor, name, size):
        self.compressor, self.make, self.size = compressor, STANDARD[name], size
        self.sample = self.make(size)
        compressor.compress(self.sample)

    def time_compress(self, *_):
        self.compressor.compress(self.sample)

    def track_points(self, *_):
        samples = (self.make(self.size, seed) for seed in range(self.repeats))
        return float(np.mean([self.compressor.compress(sample).x.size for sample in samples]))

    track_points.unit = "points"


class Table1(_Compression):
    params = ([0.1, 0.01, 0.001, 0.0001], [10**4, 10**5, 10**6])
    param_names = ["accuracy", "n"]
    repeats = 5

    def setup(self, accuracy, size):
        self.prepare(pwl.TVaRCompressor(accuracy, method="paper", strict=False), "treaty", size)


class Table2(_Compression):
    params = (["treaty", "lognormal"], ["rough", "smoothed", "strict"])
    param_names = ["sample", "variant"]
    repeats = 5

    def setup(self, name, variant):
        options = {"smooth": variant != "rough", "strict": variant == "strict"}
        self.prepare(pwl.TVaRCompressor(method="paper", **options), name, 10**6)


class Million(_Compression):
    params = (list(STANDARD), ["fast", "minimal"])
    param_names = ["sample", "method"]

    def setup(self, name, method):
        self.prepare(pwl.TVaRCompressor(method=method), name, 10**6)


class Sizes(_Compression):
    params = [10**3, 10**7]
    param_names = ["n"]

    def setup(self, size):
        self.prepare(pwl.TVaRCompressor(), "pareto", size)

    def peakmem_compress(self, _):
        self.compressor.compress(self.sample)

    def track_extra_memory(self, _):
        return extra_memory(self.time_compress)

    track_extra_memory.unit = "bytes"


class Evaluation:
    def setup(self):
        self.dist = pwl.compress(STANDARD["lognormal"](10**5))
        self.levels = np.random.default_rng(0).random(10**6)
        self.values = self.dist.ppf(self.levels)
        self.dist.cdf(1)

    def time_cdf(self):
        self.dist.cdf(self.values)

    def time_ppf(self):
        self.dist.ppf(self.levels)


class Startup:
    number, repeat, rounds = 1, 3, 1
    _COMPRESS = "import numpy, pwl_numba; pwl_numba.compress(numpy.random.rand(10**5))"

    def setup(self):
        pwl.compress(np.random.default_rng(0).random(10**5))

    def timeraw_import(self):
        return "import pwl_numba"

    def timeraw_first_call(self):
        return self._COMPRESS

    def timeraw_first_call_cold(self):
        return self._COMPRESS, (
            "import os, tempfile\n"
            "os.cold = tempfile.TemporaryDirectory()\n"
            "os.environ['NUMBA_CACHE_DIR'] = os.cold.name"
        )


class FirstCall:
    number, repeat = 1, 3

    def time_with_an_empty_cache(self):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run([sys.executable, "-c", FIRST_CALL], env=environment, check=True)
