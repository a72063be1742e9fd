"""What is done with a finished map: misorientations, comparisons with other answers, and new grains and classes."""
