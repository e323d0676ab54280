"""Links with a geometry and path losses: a reconfigurable surface, and a cell-free network."""
