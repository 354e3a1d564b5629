"""Run benchmarks: `python -m tests.benchmarks [NAME ...]`. With no name, every `bench_*` module."""

import pkgutil
import sys
from importlib import import_module
from pathlib import Path

available = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
for name in sys.argv[1:] or [name for name in available if name.startswith("bench_")]:
    if name not in available:
        sys.exit(f"unknown benchmark {name!r}; choose from {available}")
    print(f"\n== {name}", flush=True)
    import_module(f"tests.benchmarks.{name}").main()
