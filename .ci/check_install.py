"""Check a plain install. Run it in an environment that holds jaxdantzig and none of its extras.

Its argument is the engine that the install should have.
"""

import importlib
import runpy
import sys
from collections.abc import Callable
from pathlib import Path

import jaxdantzig as jd

ROOT = Path(__file__).parents[1]


def require_named_extra(extra: str, feature: Callable[[], object]) -> None:
    try:
        feature()
    except ImportError as error:
        assert f"[{extra}]" in str(error), f"The message does not name '{extra}': {error}"
    else:
        raise AssertionError(f"The '{extra}' extra is installed, or is not needed.")


package = Path(jd.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), f"{package} is not the installed copy."
assert (package / "py.typed").exists(), "py.typed is missing."
assert jd.engine() == sys.argv[1], f"The engine is {jd.engine()}."

readme = ROOT / "README.md"
examples = runpy.run_path(str(ROOT / "tests" / "pages.py"))["blocks"](readme)
assert examples, "The README has no example."
exec(compile(examples[0], readme, "exec"), {"__name__": "__main__"})

require_named_extra("plot", lambda: importlib.import_module("jaxdantzig.plots"))
require_named_extra("sklearn", lambda: importlib.import_module("jaxdantzig.sklearn"))
require_named_extra("data", jd.load_usps)
print("The README's example runs, and each missing extra is named.")
