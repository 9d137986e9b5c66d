# Random counts for simulations, from a generator that gives the same draws everywhere.

from libc.math cimport cos, exp, floor, log, log1p, sqrt
from libc.stdint cimport uint64_t


cdef inline double uniform(uint64_t* seed) noexcept nogil:
    """SplitMix64 (Steele, Lea and Flood, 2014), strictly between 0 and 1."""
    seed[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = seed[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return (((z ^ (z >> 31)) >> 12) + 0.5) / 4503599627370496.0


cdef inline double negative_binomial(uint64_t* seed, double mean, double excess) noexcept nogil:
    """By inversion for small counts, and by Wilson and Hilferty's approximation for large ones."""
    cdef double left = uniform(seed), size = mean / excess, count = 0, chance, root, spread
    if mean < 30:
        chance = exp(-size * log1p(excess))
        while left > chance and count < 1000:
            left -= chance
            chance *= (count + size) / (count + 1) * (excess / (1 + excess))
            count += 1
        return count
    spread = (1 + excess) / mean / 9
    root = 1 - spread + sqrt(-2 * spread * log(left)) * cos(6.283185307179586 * uniform(seed))
    return floor(mean * max(root * root * root, 0.0) + 0.5)


cdef inline double binomial(uint64_t* seed, double trials, double chance) noexcept nogil:
    """By inversion if successes or failures are few, and else by the normal approximation."""
    cdef double left = uniform(seed), rare = min(chance, 1 - chance), count = 0, mass
    if trials * rare >= 30:
        mass = sqrt(-2 * trials * rare * (1 - rare) * log(left))
        count = floor(trials * chance + mass * cos(6.283185307179586 * uniform(seed)) + 0.5)
        return min(max(count, 0.0), trials)
    left, mass = left if rare == chance else 1 - left, exp(trials * log1p(-rare))
    while left > mass and count < min(trials, 1000.0):
        left -= mass
        mass *= (trials - count) / (count + 1) * (rare / (1 - rare))
        count += 1
    return count if rare == chance else trials - count
