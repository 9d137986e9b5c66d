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
    COARSE_CELLS = (OCTAVES + 1) << COARSE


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


cdef struct Cell:
    double mass, moment
    Py_ssize_t key


@cython.final
cdef class Atoms:
    """Given that neither the change nor the alarm has come, so the masses sum to 1."""

    # Few of the fine cells are ever used, so they are in a hash table, after the coarse ones.
    cdef double[:, ::1] for_atoms, for_cells
    cdef Py_ssize_t[::1] used
    cdef Atom* atoms  # in rising order
    cdef Cell* cells
    cdef Py_ssize_t size, filled, slots
    cdef double heaviest
    cdef readonly double mean

    def __init__(self, double odds):
        self.make_room(1 << 13)
        self.atoms[0].mass, self.atoms[0].odds, self.size, self.mean = 1, odds, 1, odds
        self.add_up()

    cdef void make_room(self, Py_ssize_t slots) except *:
        """Empty the cells, and keep the atoms."""
        cdef double[:, ::1] for_atoms = np.empty((COARSE_CELLS + slots + 1, 5))
        if self.atoms:
            memcpy(&for_atoms[0, 0], self.atoms, (self.size + 1) * sizeof(Atom))
        self.for_atoms, self.atoms = for_atoms, <Atom*>&for_atoms[0, 0]
        self.for_cells = np.zeros((COARSE_CELLS + slots, 3))
        self.used, self.slots = np.empty(COARSE_CELLS + slots, np.intp), slots
        self.cells = <Cell*>&self.for_cells[0, 0]

    def step(self, const double[::1] chances, const double[:, ::1] maps, double threshold):
        """Take φ to maps[0, k] φ + maps[1, k] with chances[k]. Returns the chance of ringing."""
        cdef Py_ssize_t i, k = 0
        cdef Cell* cell
        cdef double rung = 0, kept = 0, total = 0
        if maps.shape[0] != 2 or maps.shape[1] != chances.shape[0]:
            raise ValueError("maps must hold a factor and fresh odds for each count")
        with nogil:
            self.filled = 0
            while k < chances.shape[0]:
                if 2 * (self.filled + self.size) < self.slots:
                    rung += self.spread(chances[k], maps[0, k], maps[1, k], threshold)
                    k += 1
                    continue
                with gil:
                    self.make_room(4 * self.slots)
                self.filled, k, rung = 0, 0, 0
            for i in range(self.filled):
                kept += self.cells[self.used[i]].mass
                total += self.cells[self.used[i]].moment
            for i in range(self.filled):
                cell = &self.cells[self.used[i]]
                self.atoms[i].mass, self.atoms[i].odds = cell.mass / kept, cell.moment / cell.mass
                cell.mass = cell.moment = 0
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

    cdef inline Py_ssize_t count_under(
        self, double factor, double fresh, double level
    ) noexcept nogil:
        cdef Py_ssize_t middle, low = 0, high = self.size
        while low < high:
            middle = (low + high) // 2
            if 0 <= factor * self.atoms[middle].odds + fresh < level:
                low = middle + 1
            else:
                high = middle
        return low

    cdef double spread(
        self, double chance, double factor, double fresh, double threshold
    ) noexcept nogil:
        """Put the atoms in their cells after one count. Returns the mass that rings."""
        cdef const Atom* atoms = self.atoms
        cdef double mass, moment, odds, heavy = 5e-4 * self.mean, over = 1 / threshold
        # The lowest atoms are lost in the fresh odds, and go into their cell together.
        cdef bint fine = chance * self.heaviest * fresh * (1 + 1.0 / (1 << COARSE)) > heavy
        cdef double same = min(fresh * (1 + 0.25 / (1 << (FINE if fine else COARSE))), threshold)
        cdef Py_ssize_t first, i = self.count_under(factor, fresh, same)
        cdef Py_ssize_t staying = self.count_under(factor, fresh, threshold)
        if i:
            mass = atoms[i].mass_below
            self.put(chance * mass, factor * atoms[i].moment_below / mass + fresh, over, fine)
        # So do neighbours that carry hardly any of the odds.
        cdef double light = 5e-5 * self.mean / (chance * factor + 1e-300)
        while i < staying:
            first, i = i, i + 1
            while i < staying and atoms[i + 1].moment_below < atoms[first].moment_below + light:
                i += 1
            mass, moment = atoms[first].mass, atoms[first].mass * atoms[first].odds
            if i > first + 1:
                mass = max(atoms[first].mass_from - atoms[i].mass_from, mass)
                moment = max(atoms[i].moment_below - atoms[first].moment_below, moment)
            odds = factor * min(moment / mass, atoms[i - 1].odds) + fresh
            self.put(chance * mass, odds, over, chance * mass * odds > heavy)
        return chance * atoms[staying].mass_from

    cdef inline void put(self, double mass, double odds, double over, bint fine) noexcept nogil:
        if not mass > 1e-100:
            return
        cdef double share = min(odds * over, 1.0) if odds > 0 else 0
        cdef Py_ssize_t key = cell_of(share, FINE if fine else COARSE), at = key
        cdef Cell* table = self.cells + COARSE_CELLS
        if fine:
            at = (<uint64_t>key * 0x9E3779B97F4A7C15ULL >> 32) & (self.slots - 1)
            while table[at].mass and table[at].key != key:
                at = (at + 1) & (self.slots - 1)
            table[at].key, at = key, at + COARSE_CELLS
        if self.cells[at].mass == 0:
            self.used[self.filled] = at
            self.filled += 1
        self.cells[at].mass += mass
        self.cells[at].moment += mass * odds
