"""Log-variances that follow random processes of their own, with their filters and samplers."""
