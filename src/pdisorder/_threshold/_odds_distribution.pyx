"""The law of the odds on an unchanged stream of counts, as atoms that are carried bin by bin.

Atoms that come close merge at their mean, so nothing spreads. Those that matter most, by mass
times odds, merge only when very close.
"""

cimport cython
from libc.stdint cimport uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy

import numpy as np


cdef enum:
    OCTAVES = 30  # under the threshold; all below them is one cell
    COARSE = 5  # bits of the odds that tell cells apart
    FINE = 16
    CELLS = (OCTAVES + 1) * ((1 << COARSE) + (1 << FINE))


cdef inline Py_ssize_t cell_of(double share, int bits) noexcept nogil:
    """For odds that are this share, at most 1, of the threshold."""
    cdef double z = 1 + share * (<uint64_t>1 << OCTAVES)
    cdef uint64_t pattern
    memcpy(&pattern, &z, 8)
    return (pattern >> (52 - bits)) - (<uint64_t>1023 << bits)


cdef struct Atom:
    double mass, odds
    double mass_below, moment_below, mass_from  # sums over the atoms before it, and from it on


cdef int by_odds(const void* first, const void* second) noexcept nogil:
    cdef double a = (<const Atom*>first).odds, b = (<const Atom*>second).odds
    return (a > b) - (a < b)


@cython.final
cdef class Atoms:
    """Given that neither the change nor the alarm has come, so the masses sum to 1."""

    cdef double[:, ::1] room, cells  # for the atoms, in rising order; mass and mass times odds
    cdef Py_ssize_t[::1] used
    cdef Atom* atoms
    cdef Py_ssize_t size, filled
    cdef double heaviest
    cdef readonly double mean

    def __init__(self, double odds):
        self.room, self.cells = np.empty((CELLS + 1, 5)), np.zeros((CELLS, 2))
        self.used, self.atoms = np.empty(CELLS, np.intp), <Atom*>&self.room[0, 0]
        self.atoms[0].mass, self.atoms[0].odds, self.size, self.mean = 1, odds, 1, odds
        self.add_up()

    def step(self, const double[::1] chances, const double[:, ::1] maps, double threshold):
        """Take φ to maps[0, k] φ + maps[1, k] with chances[k]. Returns the chance of ringing."""
        cdef Py_ssize_t i, k, cell
        cdef double rung = 0, kept = 0, total = 0
        if maps.shape[0] != 2 or maps.shape[1] != chances.shape[0]:
            raise ValueError("maps must hold a factor and fresh odds for each count")
        with nogil:
            self.filled = 0
            for k in range(chances.shape[0]):
                rung += self.spread(chances[k], maps[0, k], maps[1, k], threshold)
            for i in range(self.filled):
                kept += self.cells[self.used[i], 0]
                total += self.cells[self.used[i], 1]
            for i in range(self.filled):
                cell = self.used[i]
                self.atoms[i].mass = self.cells[cell, 0] / kept
                self.atoms[i].odds = self.cells[cell, 1] / self.cells[cell, 0]
                self.cells[cell, 0] = self.cells[cell, 1] = 0
            self.size, self.mean = self.filled, total / kept if self.filled else 0
            self.add_up()
        return rung / (rung + kept) if self.size else 1.0

    cdef void add_up(self) noexcept nogil:
        cdef Atom* atoms = self.atoms
        cdef Py_ssize_t i
        qsort(atoms, self.size, sizeof(Atom), by_odds)
        atoms[0].mass_below = atoms[0].moment_below = atoms[self.size].mass_from = self.heaviest = 0
        for i in range(self.size):
            atoms[i + 1].mass_below = atoms[i].mass_below + atoms[i].mass
            atoms[i + 1].moment_below = atoms[i].moment_below + atoms[i].mass * atoms[i].odds
            self.heaviest = max(self.heaviest, atoms[i].mass)
        for i in range(self.size - 1, -1, -1):
            atoms[i].mass_from = atoms[i + 1].mass_from + atoms[i].mass

    cdef double spread(
        self, double chance, double factor, double fresh, double threshold
    ) noexcept nogil:
        """Put the atoms in their cells after one count. Returns the mass that rings."""
        cdef const Atom* atoms = self.atoms
        cdef double mass, odds, heavy = 5e-4 * self.mean, over = 1 / threshold
        cdef Py_ssize_t i = 0
        # The lowest atoms are lost in the fresh odds, and go into their cell together.
        cdef bint fine = chance * self.heaviest * fresh * (1 + 1.0 / (1 << COARSE)) > heavy
        cdef double same = min(fresh * (1 + 0.25 / (1 << (FINE if fine else COARSE))), threshold)
        cdef Py_ssize_t middle, high = self.size
        while i < high:
            middle = (i + high) // 2
            if factor * atoms[middle].odds + fresh < same:
                i = middle + 1
            else:
                high = middle
        if i:
            mass = atoms[i].mass_below
            self.put(chance * mass, factor * atoms[i].moment_below / mass + fresh, over, fine)
        while i < self.size:
            mass, odds = chance * atoms[i].mass, factor * atoms[i].odds + fresh
            if not 0 <= odds < threshold:
                break
            self.put(mass, odds, over, mass * odds > heavy)
            i += 1
        return chance * atoms[i].mass_from

    cdef inline void put(self, double mass, double odds, double over, bint fine) noexcept nogil:
        cdef double share = min(odds * over, 1.0) if odds > 0 else 0
        cdef Py_ssize_t cell = cell_of(share, COARSE)
        if fine:
            cell = cell_of(share, FINE) + ((OCTAVES + 1) << COARSE)
        if mass > 1e-100:
            if self.cells[cell, 0] == 0:
                self.used[self.filled] = cell
                self.filled += 1
            self.cells[cell, 0] += mass
            self.cells[cell, 1] += mass * odds
