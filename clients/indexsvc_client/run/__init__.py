"""Ways to feed the pipeline: from a file, live from a microscope, on a cluster, or for a study of searches."""
