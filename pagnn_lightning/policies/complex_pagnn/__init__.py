"""Complex PA-GNN: this project's extension of the paper's network, in reading order.

1. ``backbone``: the network.
2. ``layers``: the update equation of an edge.
3. ``frames``: the beams and delays on which its positional attention acts.
4. ``gate``: the gain of each beam.
5. ``operator_step``: the use of the pilots' operator, where they are fewer than the antennas.
6. ``policies``: the estimators and the precoders.

Its complex features are pairs of real ones (``policies/pairs.py``).
"""
