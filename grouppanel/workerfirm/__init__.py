"""Worker effects and firm effects, and the variance of wages that they explain.

Worker i, at firm j(i, t) of group k(j) in period t, has the log wage::

    y_it = x_it' beta + eta_i + psi(k(j(i, t))) + e_it

The paper is Bonhomme, Lamadon and Manresa (2017). The leave-out correction, in which
every firm is a group, is that of Kline, Saggio and Solvsten (2020).

============== ============= ==================================================
Here           The paper     Meaning
============== ============= ==================================================
unit           i             A worker. A mover is seen in more than one firm
node           k             A group of firms; one firm under fixed effects
node_effects   psi           They average zero over workers' first jobs
worker_mean    mu(k)         The mean of eta among those who start in a node
common         (none)        beta, the coefficients on the controls
============== ============= ==================================================

``model``, ``options``
    `WorkerFirmGFE`, and what its options become once they are checked.
``estimate``, ``record``
    The methods and the jackknife (section 7, appendix S2.3), and what they find.
``covariance``, ``predict``
    The errors of beta and psi; worker effects and fitted wages.
``results``, ``report``
    `WorkerFirmResults`, and its summary.
``solver/``
    ``network`` of jobs, ``classify`` for firms, and the two-way ``regression``, after
    ``absorbing`` any further levels.
    The plug-in ``moments`` are corrected by ``leave_out``, from the movers' ``matches``
    and their ``leverages``, or by ``coworkers`` within groups; ``choice`` says which.
``kernels/``
    The movers without whom the network falls apart; its solver; the projections.
"""
