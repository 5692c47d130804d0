"""What every floor needs: errors, labels, stored components and files."""
