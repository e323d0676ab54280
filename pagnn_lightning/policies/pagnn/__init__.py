"""The paper's PA-GNN. The network is the first three files, in reading order.

1. ``backbone``: the network, as layers with an aggregation for each axis.
2. ``layers``: the update equation of an edge, on any grid of axes.
3. ``attention``: its sum over antennas, weighted by ρ(n, n′) = f_A(EB(n, n′)).
4. ``edges``: from the SRS to edge features, and from those to a decision.
5. ``policies``: the estimators and the precoders.
"""
