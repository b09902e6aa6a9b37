# From a block's losses to a draw of each unit's group, in loops that vectorise.
#
# Single precision halves the time, and leaves each probability within 1e-6. The arrays
# have a row of BLOCK for each group, and the loops take whole strips of STRIP units.
#
# Uses BLOCK from quadratic.pxi.

from libc.math cimport M_LOG2E
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from grouppanel.numerics.vectors cimport wide_void


cdef enum:
    STRIP = 24  # divides BLOCK, and fits in the registers
    MOST_GROUPS = 256  # a label is one byte
    SPARE = 2  # further slots, when the number of groups changes: the slides' H


cdef inline Py_ssize_t count_strips(Py_ssize_t n_units) noexcept nogil:
    return (n_units + STRIP - 1) // STRIP


cdef inline float power_of_two(float x) noexcept nogil:
    """Return 2^x to a relative 3e-7, with x (NaN too) clipped to [-115, 115]."""
    cdef float rounder = 12582912.0  # 1.5 * 2^23 leaves an integer's bits
    cdef float limit = 115.0
    cdef float shifted, r, value
    cdef uint32_t whole, bits
    x = x if x > -limit else -limit
    x = x if x < limit else limit
    shifted = x + rounder
    r = x - (shifted - rounder)
    # The minimax polynomial, in pairs of terms that do not wait for each other.
    value = (<float>1.0 + r * <float>0.693146978) + r * r * (
        (<float>0.240222421 + r * <float>0.0555073374)
        + r * r * (<float>0.00967151266 + r * <float>0.00132647269)
    )
    memcpy(&whole, &shifted, 4)
    memcpy(&bits, &value, 4)
    bits += whole << 23
    memcpy(&value, &bits, 4)
    return value


cdef wide_void shift(double* losses, double change, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        losses[i] += change


cdef wide_void find_least(
    const double* losses,  # IN (n_groups, BLOCK)
    Py_ssize_t n_groups,
    Py_ssize_t count,
    double* least,         # OUT (BLOCK,)
) noexcept nogil:
    cdef double lowest[STRIP]
    cdef const double* row
    cdef Py_ssize_t strip, first, g, i
    for strip in range(count_strips(count)):
        first = strip * STRIP
        for i in range(STRIP):
            lowest[i] = losses[first + i]
        for g in range(1, n_groups):
            row = losses + g * BLOCK + first
            for i in range(STRIP):
                lowest[i] = lowest[i] if lowest[i] < row[i] else row[i]
        for i in range(STRIP):
            least[first + i] = lowest[i]


cdef wide_void exponentiate(
    const double* losses,  # IN (n_groups, BLOCK)
    const double* least,   # IN (BLOCK,)
    double rate,
    Py_ssize_t n_groups,
    Py_ssize_t count,
    float* relative,       # OUT (n_groups, BLOCK): exp(rate * (least - losses))
) noexcept nogil:
    cdef double scale = rate * M_LOG2E
    cdef Py_ssize_t _, i, padded = (count + 7) // 8 * 8
    for _ in range(n_groups):
        for i in range(padded):
            relative[i] = <float>(scale * (least[i] - losses[i]))
        for i in range(padded):
            relative[i] = power_of_two(relative[i])
        losses += BLOCK
        relative += BLOCK


cdef void draw_uniforms(bitgen_t* rng, Py_ssize_t count, float* out) noexcept nogil:
    """OUT (count,) in (0, 1], two from each 64 bits."""
    cdef uint32_t bits[BLOCK]
    cdef uint64_t pair
    cdef Py_ssize_t i
    for i in range(0, count, 2):
        pair = rng.next_uint64(rng.state)
        bits[i], bits[i + 1] = <uint32_t>pair, <uint32_t>(pair >> 32)
    for i in range(count):
        out[i] = (<float><int>(bits[i] >> 1) + <float>0.5) * <float>(1.0 / 2147483648.0)


cdef wide_void draw_strip(
    const float* relative,  # IN (n_groups, BLOCK), from the strip's first unit
    const float* priors,    # IN (n_groups,): a weight is their product
    const float* uniforms,  # IN (STRIP,)
    Py_ssize_t n_groups,
    int* drawn,             # OUT (STRIP,)
    float* depths,          # OUT (STRIP,): uniform, up to the drawn group's prior
) noexcept nogil:
    """Lay each unit's weights end to end, and see where a random mark falls."""
    cdef float starts[(MOST_GROUPS + SPARE + 1) * STRIP]
    cdef float marks[STRIP]
    cdef float start[STRIP]
    cdef float likelihood[STRIP]
    cdef int groups[STRIP]
    cdef Py_ssize_t g, i
    for i in range(STRIP):
        marks[i] = priors[0] * relative[i]
        starts[i], starts[STRIP + i] = 0.0, marks[i]
    for g in range(1, n_groups):
        for i in range(STRIP):
            marks[i] += priors[g] * relative[g * BLOCK + i]
            starts[(g + 1) * STRIP + i] = marks[i]
    for i in range(STRIP):
        marks[i] *= uniforms[i]
        groups[i] = starts[STRIP + i] < marks[i]
    for g in range(2, n_groups):
        for i in range(STRIP):
            groups[i] += starts[g * STRIP + i] < marks[i]
    for i in range(STRIP):
        g = groups[i]
        start[i], likelihood[i] = starts[g * STRIP + i], relative[g * BLOCK + i]
    for i in range(STRIP):
        drawn[i] = groups[i]
    for i in range(STRIP):
        depths[i] = (marks[i] - start[i]) / likelihood[i]
