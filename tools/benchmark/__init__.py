"""The benchmarks behind docs/performance.md and docs/accuracy.md: `python -m tools.benchmark --help`."""
