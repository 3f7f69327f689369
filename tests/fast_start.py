"""Import this before torch, in the suite and in the scripts that it starts."""

import atexit
import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests run in parallel.
os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")  # Or it compiles a probe for each instruction set.

# At its usual pace, the collector spends a fifth of the suite's time on the objects of imported libraries.
gc.set_threshold(100_000)
atexit.register(gc.freeze)
