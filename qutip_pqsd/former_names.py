"""The modules that released programs and their pickles name, and that have since moved.

The reference gives `Positivity` under ``results.tally``. A pickled `Comparison` names `Moments`
there, and a pickled `LindbladForm` names the class of its window in ``run.job``.
"""

import sys
from types import ModuleType

from . import results, run
from .job import Window
from .run.tally import Moments, Positivity

_FORMER: dict[tuple[ModuleType, str], dict[str, type]] = {
    (results, "tally"): {"Moments": Moments, "Positivity": Positivity},
    (run, "job"): {"WindowError": Window},
}


def install() -> None:
    """Make each of those modules importable."""
    for (package, name), contents in _FORMER.items():
        module = ModuleType(f"{package.__name__}.{name}")
        vars(module).update(contents)
        vars(package)[name] = sys.modules[module.__name__] = module
