"""Read a Dask frame: its workers keep the rows, and send the units' statistics.

Dask is imported here alone, and this package only when a Dask frame is given.

``build``
    The passes over the frame, from a request to a condensed design.
``catalog``, ``partitions``
    The distinct labels of the whole frame; where the units lie, and how to bring each
    one's rows to one worker.
``reading``, ``learning``, ``transforms``, ``vectors``
    A partition's reading; and what ``center``, ``x.mean()`` and the like must learn
    from all the partitions before any can be read.
``statistics``
    What one partition's design is condensed to, and the design that those make.
``applying``
    Predictions and the like, as Dask objects; and a further column, by unit.
``tasks``
    Running a function on every partition, with one warning or error from them all.
"""
