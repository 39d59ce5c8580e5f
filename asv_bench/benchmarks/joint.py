"""Joint tables."""

import pwl_numba as pwl

from .books import model_table
from .common import extra_memory


class JointTable:
    def setup(self):
        self.table = model_table(10**6, 12)
        self.time_compress()

    def time_compress(self):
        pwl.compress_joint(self.table)

    def track_extra_memory(self):
        return extra_memory(self.time_compress)

    track_extra_memory.unit = "bytes"
