"""What a family is, and a family together with its data or its draws. Knows no particular one."""
