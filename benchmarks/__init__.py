"""The measurements behind the figures in docs/.

`calibration` counts how often the answers are right, and `timing` measures what they cost. Both
take their models from `models`, and their seeds and tables from `study`. `snapshot` shows that a
change leaves the results alone. The tests import from here, and nothing here imports the tests.
"""
