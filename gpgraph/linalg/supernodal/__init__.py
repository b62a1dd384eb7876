"""A multifrontal Cholesky factor with its solves and selected inverse, in dense blocks and on all cores.

Columns of the factor that share a pattern form a supernode. Its front is the dense matrix on its own `width` columns
and the rows `below` them. The front's first columns are the supernode's panel of the factor, and the rest is the update
that it hands to its parent (Duff and Reid, 1983; Lin et al., 2011).
"""
