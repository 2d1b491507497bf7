"""The solvers for several lognormal assets.

`answer` picks a `PointSolver` for each point, and `combination` refines its grids. Options are solved on tensor grids
along principal axes (`lattice`). Notes on the worst asset are solved on those, or on Fourier modes (`fourier`).
"""
