# The odds that the change fell inside a bin, given only the bin's count.
#
# A change at s leaves the count Poisson with mean m(s) = λ0·width + d·(end - s), so the odds are
# ∫ η(s) exp(g(s)) ds, where g(s) = H(end) - H(s) + count·log(m(s) / m(end)) - d·(end - s).
# With counts in the thousands g has a sharp peak, which bisection finds.
# With an exposure, its integrals take the place of `width` and of end - s.

from libc.math cimport INFINITY, exp, fabs, fmax, fmin, log, log1p

from pdisorder._posterior._flow cimport Panel, hazard_between, scaled_hazard


cdef extern from *:
    """
    static const double GAUSS_NODES[6] = {
        0.1252334085114689, 0.3678314989981802, 0.5873179542866175,
        0.7699026741943047, 0.9041172563704749, 0.9815606342467192};
    static const double GAUSS_WEIGHTS[6] = {
        0.2491470458134028, 0.2334925365383548, 0.2031674267230659,
        0.1600783285433462, 0.1069393259953184, 0.0471753363865118};
    """
    const double GAUSS_NODES[6]
    const double GAUSS_WEIGHTS[6]


cdef struct Integral:
    const Panel* panel
    double panel_end
    double later_hazard  # H(end) - H(panel_end)
    double end  # of the bin, or of the exposure's step within it
    double later_extra  # what a change adds to the mean count after `end`
    double count
    double drift
    double quiet_mean  # λ0·width
    double log_total


cdef inline double log_weight(const Integral* job, double s) noexcept nogil:
    cdef double extra = job.later_extra + job.drift * (job.end - s)
    return (
        job.later_hazard + hazard_between(job.panel, s, job.panel_end) - extra
        + job.count * log1p(fmax(extra / job.quiet_mean, -1 + 1e-16))
    )


cdef struct Piece:
    double left, right
    double at_left, at_right  # g


cdef enum:
    DEEPEST = 256


cdef inline void integrate(Integral* job, double left, double right) noexcept nogil:
    """Add the part from `left` to `right`, the heavier half first so that the rest is pruned."""
    cdef Piece stack[DEEPEST]
    cdef Piece piece
    cdef double half, middle, at_middle, top, bottom, log_scale, most
    cdef int depth = 1, falling
    stack[0] = Piece(left, right, log_weight(job, left), log_weight(job, right))
    while depth:
        depth -= 1
        piece = stack[depth]
        half = (piece.right - piece.left) / 2
        middle = piece.left + half
        at_middle = log_weight(job, middle)
        top = fmax(at_middle, fmax(piece.at_left, piece.at_right))
        bottom = fmin(at_middle, fmin(piece.at_left, piece.at_right))
        log_scale = log(half) + job.panel.exponent * 0.6931471805599453
        # g is concave but for the slowly varying hazard, so a chord bounds it.
        most = fmax(top, 2 * at_middle - bottom) + log(scaled_hazard(job.panel, middle)) + log_scale
        if not most > job.log_total - 36:
            continue
        if top - bottom > 2.5 + 1e-13 * fabs(top) and half > 4e-16 * middle and depth + 1 < DEEPEST:
            falling = piece.at_left > piece.at_right
            stack[depth + falling] = Piece(piece.left, middle, piece.at_left, at_middle)
            stack[depth + 1 - falling] = Piece(middle, piece.right, at_middle, piece.at_right)
            depth += 2
        else:
            add_gauss(job, middle, half, top, log_scale)


cdef inline void add_gauss(
    Integral* job, double middle, double half, double top, double log_scale
) noexcept nogil:
    cdef double total = 0, s, part
    cdef int k, side
    for k in range(6):
        for side in range(-1, 2, 2):
            s = middle + side * half * GAUSS_NODES[k]
            total += (
                GAUSS_WEIGHTS[k] * scaled_hazard(job.panel, s)
                * exp(fmin(log_weight(job, s) - top, 50))
            )
    part = log(total) + top + log_scale
    if part > -INFINITY:
        job.log_total = fmax(part, job.log_total) + log1p(exp(-fabs(part - job.log_total)))
