"""``python cost.py COMMAND ...``: run it, and print its wall time and peak memory as JSON.

A child's peak memory counts its parent's at the fork, so the parent must be as small as this one.
"""

import json
import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    started = time.perf_counter()
    subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(json.dumps({"wall s": time.perf_counter() - started, "peak MB": peak}))
