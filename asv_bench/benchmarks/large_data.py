"""Streams, shards, files and many columns."""

import contextlib
import io
import os

import numpy as np

import pwl_numba as pwl
from pwl_numba import cli

from .common import STANDARD, extra_memory, merged, shards, write_csv


class Stream:
    """A hundred chunks of a million; compare.py streams a thousand."""

    def setup(self):
        self.chunks = [STANDARD["pareto"](10**6, seed) for seed in range(4)]
        pwl.compress(merged(self.chunks))

    def time_stream(self):
        summary = pwl.Summary()
        for chunk in self.chunks * 25:
            summary.update(chunk)
        pwl.compress(summary)

    def track_extra_memory(self):
        return extra_memory(self.time_stream)

    track_extra_memory.unit = "bytes"


class ManySamples:
    def setup(self):
        self.shards = shards()
        self.table = np.column_stack(self.shards)
        pwl.compress(merged(self.shards[:20]))

    def time_columns(self):
        pwl.TVaRCompressor().compress_columns(self.table)

    def time_merge(self):
        merged(self.shards)

    def track_merged_points(self):
        return pwl.compress(merged(self.shards)).x.size


class Files:
    def setup_cache(self):
        write_csv("losses.csv", 10**7)
        pwl.save("lognormal.json", pwl.compress(STANDARD["lognormal"]()))

    def setup(self):
        self.time_csv()

    def time_csv(self):
        with contextlib.redirect_stdout(io.StringIO()):
            assert cli.main(["compress", "losses.csv"]) == 0

    def track_csv_memory(self):
        return extra_memory(self.time_csv)

    def track_stored_size(self):
        return os.path.getsize("lognormal.json")

    track_csv_memory.unit = track_stored_size.unit = "bytes"
