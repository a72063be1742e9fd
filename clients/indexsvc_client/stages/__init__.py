"""The method of Chen et al. (2015), stage by stage. Every way of indexing a scan goes through this list.

The paper classifies before it estimates. Here an orientation does not wait for its neighbours, so that a live run shows
it at once, and the grains can help the decision tree.
"""

#: The stages in their order, each as its module in this folder and its class. docs/development.md shows how to add one.
STAGES = [
    # Each pattern on its own, so that batches may come in any order, from a file, a camera or a cluster
    "prepare.Prepare",  # bin, mask, and remove the background
    "search.Search",  # the k best matches, and whether the best is more than chance or a missing phase
    "estimate.Estimate",  # a phase, and an orientation from a von Mises-Fisher fit to the matches
    "refine.Refine",  # against the master pattern
    "explain.Explain",  # how much of the bands' profiles the phase explains
    # All the points together
    "bounds.Bounds",  # the geometry's part of each error
    "similarity.Similarity",  # to the scan's background, and between adjacent points
    "grains.Segment",
    "presence.Presence",  # "something else" competes with each point's phase
    "classes.Classify",  # grain interior, grain boundary, noisy background or shifted background
]
