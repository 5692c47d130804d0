"""The parts that several families are built from. No family imports another."""
