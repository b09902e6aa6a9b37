"""The vertices without which a graph falls apart (Hopcroft and Tarjan, 1973)."""

from grouppanel.numerics.work cimport count_work


def mark_articulation_points(
    const Py_ssize_t[::1] starts not None,  # IN (n + 1,) into the next
    const Py_ssize_t[::1] neighbors not None,  # IN: each edge, from both of its ends
    Py_ssize_t[:, ::1] work not None,  # overwritten (4, n)
    unsigned char[::1] marked not None,  # OUT (n,)
):
    """Mark the articulation points of every component, by depth-first search."""
    cdef Py_ssize_t n = marked.shape[0]
    if starts.shape[0] != n + 1 or starts[n] != neighbors.shape[0]:
        raise ValueError("the starts, neighbors and marks do not conform")
    if work.shape[0] != 4 or work.shape[1] != n:
        raise ValueError("the work space does not conform")

    cdef Py_ssize_t[::1] depth = work[0]  # -1 until the vertex is reached
    cdef Py_ssize_t[::1] lowest = work[1]  # the least depth that its subtree touches
    cdef Py_ssize_t[::1] next_edge = work[2]
    cdef Py_ssize_t[::1] path = work[3]  # the vertex at each depth
    cdef Py_ssize_t root, vertex, other, level, n_subtrees, done = 0
    with nogil:
        for vertex in range(n):
            depth[vertex], next_edge[vertex], marked[vertex] = -1, starts[vertex], 0
        for root in range(n):
            if depth[root] >= 0:
                continue
            depth[root] = lowest[root] = level = n_subtrees = 0
            path[0] = root
            while level >= 0:
                count_work(&done, 10)
                vertex = path[level]
                if next_edge[vertex] < starts[vertex + 1]:
                    other = neighbors[next_edge[vertex]]
                    next_edge[vertex] += 1
                    if depth[other] < 0:
                        level += 1
                        path[level] = other
                        depth[other] = lowest[other] = level
                    else:
                        lowest[vertex] = min(lowest[vertex], depth[other])
                    continue
                level -= 1
                if level == 0:
                    n_subtrees += 1
                elif level > 0:
                    other = path[level]
                    lowest[other] = min(lowest[other], lowest[vertex])
                    if lowest[vertex] >= level:  # no way round the parent
                        marked[other] = 1
            marked[root] = n_subtrees > 1
