"""Fitting the constants of the error bound and of the rejection of missing phases, and measuring how well they hold."""
