"""Log-variances that follow random processes of their own."""
