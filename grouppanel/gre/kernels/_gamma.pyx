# cython: auto_pickle=False, binding=False
"""Counts and durations whose rate is multiplied by a gamma effect.

The rows that share one effect (a unit's, or a single row) are a *cell*. The effect has
the mean exp(m) and the squared coefficient of variation phi, so its shape k is 1 / phi.
A cell with Y events, where H are expected, integrates to::

    sum(y index) + Y m + log(Gamma(k + Y) / Gamma(k) / k^Y) - (k + Y) log(1 + H / k)
"""

from libc.math cimport exp, log1p

from grouppanel.gre.kernels._integrals cimport Integrals
from grouppanel.grouping.kernels.buffers cimport (
    LANES,
    Batch,
    Derivatives,
    allocate,
    check_codes,
    curvature_row,
    doubles,
)
from grouppanel.gre.kernels.rows cimport (
    Panel,
    Unit,
    add_common_derivatives,
    load_unit,
    read_panel,
)
from grouppanel.numerics.special cimport by_phi, log_rising
from grouppanel.numerics.vectors cimport add_scaled, fast_exp, fill


cdef struct Effect:  # the prior of one effect in one group
    double log_mean, mean, phi

cdef struct Cell:
    Py_ssize_t effect, start, stop  # its rows within the unit
    double events, rate             # the sums of y and of exp(index)


cdef class GammaIntegrals(Integrals):
    """A group's parameters are those of a ``GammaLayout``: the m, then the phi."""

    cdef Panel panel
    cdef Py_ssize_t d, n_cells
    cdef const Py_ssize_t[::1] mean_slots, phi_slots
    cdef Effect* effects      # (groups, d)
    cdef Cell* cells          # (n_cells,) of the unit at hand
    cdef double* rate         # (count,) exp(index)
    cdef double* by_index     # (count,)
    cdef double* information  # (count,)
    cdef double* x_total      # (p,)

    def __init__(self, layout, n_groups, rows):
        self.d = layout.size
        self.mean_slots, self.phi_slots = layout.mean_slots, layout.phi_slots
        check_codes(self.phi_slots, layout.n_params)
        if not (
            len(self.mean_slots) == len(self.phi_slots) == self.d
            and layout.mean_slots.max() < layout.n_params
        ):
            raise ValueError("the slots do not describe a prior")
        self.panel = read_panel(self.memory, rows, self.d)
        cdef Py_ssize_t longest = self.panel.longest, p = self.panel.p
        cdef Py_ssize_t n_effects = n_groups * self.d
        self.lay_out(len(rows.starts) - 1, n_groups, range(layout.n_params), p)
        self.work = longest * (50 + p * p)
        self.effects = <Effect*> allocate(self.memory, n_effects * sizeof(Effect))
        self.cells = <Cell*> allocate(self.memory, longest * sizeof(Cell))
        self.rate = doubles(self.memory, longest)
        self.by_index = doubles(self.memory, longest)
        self.information = doubles(self.memory, longest)
        self.x_total = doubles(self.memory, p)

    cdef void set_parameters(self, const double* params) noexcept nogil:
        cdef Py_ssize_t g, a, slot
        cdef double m, phi
        Integrals.set_parameters(self, params)
        for g in range(self.shape.n_groups):
            for a in range(self.d):
                slot = self.mean_slots[a]
                m = self.local(g, slot) if slot >= 0 else 0.0
                phi = self.local(g, self.phi_slots[a])
                self.effects[g * self.d + a] = Effect(m, exp(m), phi)

    cdef double load_cells(self, const Unit* unit) noexcept nogil:
        """Set `rate` and `cells`. Return the terms that are free of the group."""
        cdef double value = unit.shape_term, total = 0.0
        cdef double* rate = self.rate
        cdef Py_ssize_t t, period
        for t in range(unit.count):
            rate[t] = fast_exp(unit.index[t])
        for t in range(unit.count):
            value += unit.y[t] * unit.index[t]
            total += rate[t]
        self.n_cells = unit.count if self.panel.period else 1
        self.cells[0] = Cell(0, 0, unit.count, unit.events, total)
        for t in range(unit.count if self.panel.period else 0):
            period = self.panel.period[unit.start + t]
            self.cells[t] = Cell(period, t, t + 1, unit.y[t], rate[t])
        return value

    cdef double sum_of_cells(self, Py_ssize_t g) noexcept nogil:
        cdef double value = 0.0
        cdef Py_ssize_t c
        for c in range(self.n_cells):
            value += cell_value(
                self.cells[c], self.effects[g * self.d + self.cells[c].effect]
            )
        return value

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        cdef Py_ssize_t i, g
        cdef Unit unit
        cdef double shared
        for i in range(n):
            unit = load_unit(&self.panel, units[i], self.common)
            shared = self.load_cells(&unit)
            for g in range(self.shape.n_groups):
                out[g * LANES + i] = shared + self.sum_of_cells(g)
        return 0

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        cdef Py_ssize_t i, c
        cdef Unit unit
        cdef double loglike = 0.0, weight
        for i in range(batch.n):
            unit = load_unit(&self.panel, batch.units[i], self.common)
            weight = batch.weights[i]
            loglike += weight * self.load_cells(&unit)
            loglike += weight * self.sum_of_cells(batch.group)
            for c in range(self.n_cells):
                self.add_cell(&unit, self.cells[c], batch.group, weight, out)
            add_common_derivatives(
                &self.panel, &unit, self.common, self.shape.n_per_group, weight,
                self.by_index, self.information, out,
            )
        return loglike

    cdef void add_cell(
        self, const Unit* unit, Cell cell, Py_ssize_t g, double weight, Derivatives out
    ) noexcept nogil:
        """Add the derivatives in m and phi. OUT `by_index` and `information`."""
        cdef Effect effect = self.effects[g * self.d + cell.effect]
        cdef Py_ssize_t m = self.mean_slots[cell.effect]
        cdef Py_ssize_t k = self.phi_slots[cell.effect]
        cdef Py_ssize_t p = self.panel.p, first = self.shape.n_per_group, t, j
        cdef double phi = effect.phi, expected = effect.mean * cell.rate
        cdef double shrink = 1.0 / (1.0 + phi * expected)
        cdef double posterior_mean = effect.mean * (1.0 + phi * cell.events) * shrink
        cdef double fitted = posterior_mean * cell.rate, spread, absorbed
        cdef double* x_total = self.x_total
        cdef double* row
        out.gradient[k] += weight * by_phi(cell.events, expected, phi)
        if m >= 0:
            out.gradient[m] += weight * (cell.events - fitted)
        for t in range(cell.start, cell.stop):
            self.information[t] = posterior_mean * self.rate[t]
            self.by_index[t] = unit.y[t] - self.information[t]
        if not out.curvature:
            return
        spread = fitted / (1.0 + phi * fitted)
        curvature_row(out, k)[k] += 0.5 * weight * spread * spread
        if m >= 0:
            curvature_row(out, m)[m] += weight * fitted * shrink
        fill(x_total, 0.0, p)
        for t in range(cell.start, cell.stop):
            add_scaled(x_total, self.information[t], unit.x + t * p, p)
        # The effect absorbs some of x's information: of one row, simply a share.
        absorbed = weight * phi / (1.0 + phi * cell.events)
        if self.panel.period:
            self.information[cell.start] *= shrink
        for j in range(p):
            row = curvature_row(out, first + j)
            if m >= 0:
                row[m] += weight * shrink * x_total[j]
            if not self.panel.period:
                add_scaled(row + first, -absorbed * x_total[j], x_total, j + 1)


cdef inline double cell_value(Cell cell, Effect effect) noexcept nogil:
    cdef double phi = effect.phi
    return (
        cell.events * effect.log_mean + log_rising(cell.events, phi)
        - (1.0 / phi + cell.events) * log1p(phi * effect.mean * cell.rate)
    )
