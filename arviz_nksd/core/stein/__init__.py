"""The Nyström kernel Stein discrepancy and its test, as in the paper. Start at `ksd`."""
