"""What follows from the whole map: mean and neighbourhood similarity, the decision tree, and grains."""
