"""Figures of results, calibrations, master patterns and studies of search settings.

A `Layer` is a map's colours with their key. The figures, the report and the viewer all draw the same layers.
matplotlib is slow to import, so only the modules that make figures import it at their top.
"""
