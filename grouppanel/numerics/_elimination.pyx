"""The elimination of _elimination.pxd, over a stack of matrices."""


def eliminate_stack(
    double[:, :, ::1] matrices not None,  # IN and OUT (B, n, n), upper triangles
    const double[:, ::1] floors not None,  # IN (B, pivots)
):
    """Eliminate each matrix's first columns, one for each of its floors."""
    cdef Py_ssize_t n = matrices.shape[1], n_pivots = floors.shape[1], b
    if matrices.shape[2] != n or n_pivots > n or floors.shape[0] != matrices.shape[0]:
        raise ValueError("the matrices and floors do not conform")
    if n_pivots:
        with nogil:
            for b in range(matrices.shape[0]):
                eliminate(&matrices[b, 0, 0], n_pivots, n, &floors[b, 0])
