"""Measurements of time and memory, which give the tables in docs/performance.md.

Run each as ``python -m benchmarks.timing.<name>``, with ``--write`` to update its tables. They
share the timers in `clock`.
"""
