"""`certify`: a proved bracket on the least risk. docs/proof.md gives the proof and the symbols.

For one direction, the law of the first phase, the state is only the time and the odds. `_steps`
tabulates what happens within a step of time, and `_passes.pyx` carries a lower and an upper bound
back through those steps; `_reference` is the same in plain Python. `_plane` runs a pass and gives
its `_row`, `_search` chooses how fine it must be, and `_guarantee` bounds the excess risk of its
rule. `_mesh` and its `_cells` join the rows of many directions into bounds on the whole simplex.
With two phases, most of those rows come from the long passes of `_legs`.
"""
