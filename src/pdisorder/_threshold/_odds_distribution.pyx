"""The law of the odds on an unchanged stream of counts, as atoms that are carried bin by bin.

Atoms that come close merge at their mean, so nothing spreads. Those that matter most, by mass
times odds, merge only when very close.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

import numpy as np


cdef enum:
    OCTAVES = 30  # under the threshold; all below them is one cell
    COARSE = 5  # bits of the odds that tell cells apart
    FINE = 16
    CELLS = (OCTAVES + 1) * ((1 << COARSE) + (1 << FINE))


cdef inline Py_ssize_t cell_of(double share, int bits) noexcept nogil:
    """For odds that are this share, less than 1, of the threshold."""
    cdef double z = 1 + share * (<uint64_t>1 << OCTAVES)
    cdef uint64_t pattern
    memcpy(&pattern, &z, 8)
    return (pattern >> (52 - bits)) - (<uint64_t>1023 << bits)


cdef class Atoms:
    """Given that neither the change nor the alarm has come, so the masses sum to 1."""

    cdef double[:, ::1] atoms, cells  # mass and odds; mass and mass times odds
    cdef Py_ssize_t[::1] used
    cdef Py_ssize_t size
    cdef readonly double mean

    def __init__(self, double odds):
        self.atoms, self.cells = np.empty((CELLS, 2)), np.zeros((CELLS, 2))
        self.used = np.empty(CELLS, np.intp)
        self.atoms[0, 0], self.atoms[0, 1], self.size, self.mean = 1, odds, 1, odds

    def step(self, const double[::1] chances, const double[:, ::1] maps, double threshold):
        """Take φ to maps[0, k] φ + maps[1, k] with chances[k]. Returns the chance of ringing."""
        cdef Py_ssize_t i, k, cell, size = 0
        cdef double mass, odds, rung = 0, kept = 0, total = 0, heavy = 5e-4 * self.mean
        if maps.shape[0] != 2 or maps.shape[1] != chances.shape[0]:
            raise ValueError("maps must hold a factor and fresh odds for each count")
        with nogil:
            for i in range(self.size):
                for k in range(chances.shape[0]):
                    mass = self.atoms[i, 0] * chances[k]
                    odds = maps[0, k] * self.atoms[i, 1] + maps[1, k]
                    if not 0 <= odds < threshold:
                        rung += mass
                    elif mass > 1e-100:
                        if mass * odds > heavy:
                            cell = cell_of(odds / threshold, FINE) + ((OCTAVES + 1) << COARSE)
                        else:
                            cell = cell_of(odds / threshold, COARSE)
                        if self.cells[cell, 0] == 0:
                            self.used[size] = cell
                            size += 1
                        self.cells[cell, 0] += mass
                        self.cells[cell, 1] += mass * odds
            for i in range(size):
                kept += self.cells[self.used[i], 0]
                total += self.cells[self.used[i], 1]
            for i in range(size):
                cell = self.used[i]
                self.atoms[i, 0] = self.cells[cell, 0] / kept
                self.atoms[i, 1] = self.cells[cell, 1] / self.cells[cell, 0]
                self.cells[cell, 0] = self.cells[cell, 1] = 0
            self.size, self.mean = size, total / kept if size else 0
        return rung / (rung + kept) if size else 1.0
