# Lets Ctrl-C stop a kernel that has released the GIL.

cdef enum:
    OPERATIONS_BETWEEN_INTERRUPTS = 50000000


cdef inline int _check_interrupt() except -1 with gil:
    # Kept apart: a function with a Python variable takes the GIL at every return.
    from grouppanel._parallel import check_interrupt
    check_interrupt()
    return 0


cdef inline int count_work(Py_ssize_t* done, Py_ssize_t operations) except -1 nogil:
    """Add to the count `done`, and check for an interrupt a few times a second."""
    done[0] += operations
    if done[0] > OPERATIONS_BETWEEN_INTERRUPTS:
        done[0] = 0
        _check_interrupt()
    return 0
