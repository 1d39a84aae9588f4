"""Models, targets, samplers and faults, which the studies, the timings and the tests share.

No module here is a command. The public data are in ``data/``, with their credits.
"""
