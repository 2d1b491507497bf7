"""The compiled solver of plans: nodes, stencils, events, the march in time, readings, and their refinement."""
