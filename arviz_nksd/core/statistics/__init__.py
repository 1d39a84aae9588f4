"""One file for each statistic, behind `interface`, and the test that combines them."""
