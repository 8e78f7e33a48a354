"""The first eager call of `separate` in a fresh process, against `import jax` in another."""

import json
import pickle
import subprocess
import sys
from collections.abc import Iterator
from statistics import median

from experiments.benchmark import cases
from experiments.benchmark.cases import SIGMA, Settings
from experiments.benchmark.names import OURS
from experiments.benchmark.timing import Row, Timing, row

IMPORT = "from time import perf_counter as t; start = t(); import jax; print(t() - start)"
SCRIPT = """
import json, pickle, sys, time
import jax
imported = time.perf_counter()
import jaxdantzig as jd
loaded = time.perf_counter()
jax.config.update("jax_enable_x64", True)
X, y, dictionary, sigma = pickle.load(sys.stdin.buffer)
ready = time.perf_counter()
parts = jax.block_until_ready(jd.separate(X, y, dictionary, sigma=sigma))
done = time.perf_counter()
assert parts.ok
print(json.dumps([loaded - imported, done - ready]))
"""


def run(settings: Settings) -> Iterator[Row]:
    for draw in (cases.experiment1,) if settings.quick else (cases.experiment1, cases.experiment2):
        case = draw(2, 0)
        problem = pickle.dumps((case.X, case.y, case.dictionary, SIGMA))
        output = subprocess.check_output([sys.executable, "-c", SCRIPT], input=problem)
        library, call = json.loads(output)
        imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(3)]
        yield row(case.name, OURS, Timing(call), import_jax=median(imports), import_library=library)
