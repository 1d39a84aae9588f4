"""What is measured rather than tested: errors, running KSDs, comparisons and thinning."""
