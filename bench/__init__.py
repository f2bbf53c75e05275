"""Benchmarks. Run each as `python -m bench.<name>`; docs/performance.md has the results."""
