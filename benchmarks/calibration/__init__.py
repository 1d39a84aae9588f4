"""Studies of false alarms, power and coverage, which give the tables in docs/studies.md.

Run each as ``python -m benchmarks.calibration.<name>``, with ``--write`` to update its tables.
"""
