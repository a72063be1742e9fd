"""What is measured on a finished map: misorientations inside grains, and along a line."""
