"""From a pattern's best matches to its orientation: peaks, the von Mises-Fisher fit, refinement and error bounds."""
