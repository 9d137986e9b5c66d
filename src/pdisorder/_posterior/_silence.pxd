# The step of the odds over a silence within one panel, for any drift δ.
#
# A silence is a bin with a count of 0. As in `_bin_series.pxd`, its fresh odds are the prior's
# Taylor series against the moments of exp(-pull u), where pull = δ × length, and those moments have
# closed forms. Where the series converges too slowly, `_bin_integral.pxd` integrates instead.

from libc.math cimport INFINITY, exp, fabs

from pdisorder._base._exponential cimport exp_and_expm1
from pdisorder._posterior._bin_integral cimport Integral, integrate
from pdisorder._posterior._bin_series cimport Few, Series, all_terms, few_terms
from pdisorder._posterior._flow cimport TERMS, Panel, flow, hazard_between
from pdisorder._posterior._scaled_float cimport Wide, add, times_exp, wide


cdef struct Map:
    # The odds go from φ to factor φ + fresh. The factor is 0 if the method does not apply.
    double factor
    double fresh
    double hazard  # accumulated over the silence


cdef inline Map by_few_terms(const Panel* panel, double drift, double a, double b) noexcept nogil:
    """This has no branches, so it vectorises. What it leaves out is about 1e-12 of the sum."""
    cdef Few few = few_terms(panel, b, b - a)
    cdef double pull = drift * (b - a), less_one
    cdef double decay = exp_and_expm1(-pull, &less_one)
    # The recurrence cancels where the pull is slight, and the moments' own series serve there.
    cdef bint slight = fabs(pull) < 1e-3
    cdef double over = 1 / (1 if slight else pull)
    cdef double m0 = -less_one * over
    cdef double m1 = (m0 - decay) * over
    cdef double m2 = (2 * m1 - decay) * over
    cdef double m3 = (3 * m2 - decay) * over
    m0 = 1 - pull * (0.5 - pull * (1 / 6. - pull * (1 / 24.))) if slight else m0
    m1 = 0.5 - pull * (1 / 3. - pull * 0.125) if slight else m1
    m2 = 1 / 3. - pull * 0.25 if slight else m2
    m3 = 0.25 if slight else m3
    cdef double rise = few.first + few.second * 0.5 + (few.third * (1 / 3.) + few.fourth * 0.25)
    cdef bint converges = (
        (fabs(few.second) <= 2e-3 * few.first) & (fabs(few.third) <= 2e-6 * few.first)
        & (fabs(few.fourth) <= 2e-9 * few.first) & (fabs(pull) < 100)
    )
    return Map(
        (1 + rise) * decay if converges else 0,
        few.first * m0 + few.second * m1 + (few.third * m2 + few.fourth * m3),
        rise,
    )


cdef inline Map by_all_terms(const Panel* panel, double drift, double a, double b) noexcept nogil:
    cdef Series series
    cdef double pull = drift * (b - a), decay = exp(-pull), moment = 0, fresh = 0
    cdef double* terms = series.terms
    cdef int k
    all_terms(&series, panel, b, b - a)
    if not (
        fabs(terms[TERMS - 1]) + fabs(terms[TERMS - 2]) < 1e-11 * terms[0]
        and fabs(terms[1]) < 0.8 * terms[0] and fabs(pull) < 100
    ):
        return Map(0, 0, 0)
    # The recurrence is stable downwards for a small pull, and upwards for a large one.
    if fabs(pull) < 4:
        for k in range(TERMS + 1 + <int>(5 * fabs(pull)), 0, -1):
            moment = (pull * moment + decay) * (1.0 / k)
            fresh += terms[k - 1] * moment if k <= TERMS else 0
    else:
        for k in range(TERMS):
            moment = ((k * moment if k else 1) - decay) / pull
            fresh += terms[k] * moment
    return Map(series.growth * decay, fresh, series.growth - 1)


cdef inline Wide after_silence(
    const Panel* panel, double drift, double a, double b, Wide odds
) noexcept nogil:
    """The odds at b, from `odds` at a. The panel must have been tabulated with no drift."""
    cdef Map step = Map(0, 0, 0)
    cdef double value
    if panel.exponent == 0:
        step = by_few_terms(panel, drift, a, b)
        if step.factor == 0 and drift:
            step = by_all_terms(panel, drift, a, b)
    if step.factor:
        value = odds.value * step.factor + step.fresh
        if odds.exponent == 0 and 1e-180 < value < 1e180:
            return Wide(value, 0)
        return add(wide(odds.value * step.factor, odds.exponent), wide(step.fresh, 0))
    if drift == 0 or b == a or panel.exponent == INFINITY:
        return flow(panel, 0, a, b, odds)
    cdef Integral job = Integral(panel, b, 0, b, 0, 0, drift, 1, -INFINITY)
    integrate(&job, a, b)
    odds = times_exp(odds, hazard_between(panel, a, b) - drift * (b - a))
    return add(odds, times_exp(Wide(1, 0), job.log_total)) if job.log_total > -INFINITY else odds
