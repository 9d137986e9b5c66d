"""`value_iteration`: the paper's algorithm on the whole simplex of beliefs.

`_operator` applies J₀ on a `_grid` with a `_quadrature`, through `_kernels.pyx` or its plain Python
`_reference`. `_fixed_point` iterates it, and `_value_iteration` refines the grid. `_formulas` and
`_bounds` state the paper's operators and bounds without any grid.
"""
