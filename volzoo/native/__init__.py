"""Machine code for PyTensor graphs made of small tensors and loops over time.

A graph is traced into scalar expressions (`tracing`), differentiated (`derivatives`), split into
vectorised and serial loops (`schedule`), written as LLVM IR (`emit`) and loaded (`machine`).
"""
