"""`certify`: a proved bracket on the least risk. docs/proof.md gives the proof and the symbols.

For one direction, the law of the first phase, the state is only the time and the odds. `_steps`
tabulates what happens within a step of time, and `_passes.pyx` carries a lower and an upper bound
back through those steps; `_reference` is the same in plain Python. `_plane` chooses how fine a pass
must be, `_guarantee` bounds the excess risk of its rule, and `_mesh` joins the passes of many
directions into bounds on the whole simplex.
"""
