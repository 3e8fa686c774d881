"""The network simplex for the transport problem (Ahuja, Magnanti and Orlin 1993, chapter 11).

    minimise <T, M> over T ≥ 0 with T1 = a and Tᵀ1 = b, on the arcs (i, j) that exist

It is plain Python on arrays, so that it runs without Numba too, and takes the same pivots there.
``source/simplex.py`` compiles it.

    arcs      the costs, dense or by rows, and the search for the cheapest
    tree      the basis, and one pivot on it
    method    the start, the choice of pivots, and the result
    small     all of that for a batch of dense problems
"""
