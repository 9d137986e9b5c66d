"""Look up an array of labels, several times faster than NumPy or a dictionary would."""

from libc.math cimport NAN
from libc.stdint cimport uint32_t, uint64_t

import numpy as np


cdef enum:
    BITS = 10  # of the index into a cache of the labels that were seen last
    SLOTS = 1 << BITS


cdef inline Py_ssize_t slot_of(uint64_t key) noexcept nogil:
    return (key * 0x9E3779B97F4A7C15ULL) >> (64 - BITS)  # Fibonacci hashing


cdef double value_of(dict table, label) except? -1:
    """Return table[label], or NaN if there is no such label."""
    try:
        return table.get(label, NAN)
    except TypeError:  # it has no hash
        return NAN


def values_of_objects(dict table, list labels):
    """Return `value_of` each label. Most lists hold a few objects many times over."""
    result = np.empty(len(labels))
    cdef double[::1] out = result
    cdef void* seen[SLOTS]
    cdef double values[SLOTS]
    cdef Py_ssize_t i, slot
    for slot in range(SLOTS):
        seen[slot] = NULL
    for i in range(out.shape[0]):
        label = labels[i]
        slot = slot_of(<size_t><void*>label)
        if seen[slot] != <void*>label:
            seen[slot], values[slot] = <void*>label, value_of(table, label)
        out[i] = values[slot]
    return result


def values_of_items(dict table, labels):
    """The same for a contiguous array whose items are whole words, such as numbers or text."""
    result = np.empty(len(labels))
    cdef double[::1] out = result
    cdef const uint32_t[:, ::1] words = labels.view(np.uint32).reshape(-1, labels.itemsize // 4)
    cdef Py_ssize_t seen[SLOTS]  # an earlier item that went to each slot
    cdef Py_ssize_t i, k, slot, earlier
    cdef uint64_t key
    cdef uint32_t differences
    for slot in range(SLOTS):
        seen[slot] = -1
    for i in range(out.shape[0]):
        key = differences = 0
        for k in range(words.shape[1]):
            key = 31 * key + words[i, k]
        slot = slot_of(key)
        earlier = max(seen[slot], 0)
        for k in range(words.shape[1]):
            differences |= words[i, k] ^ words[earlier, k]
        if differences or seen[slot] < 0:
            seen[slot], out[i] = i, value_of(table, labels.item(i))
        else:
            out[i] = out[earlier]
    return result
