"""The ``spcg`` command as a process of its own, which ``python -m spcg`` also starts."""

import gc
import os
import sys
from importlib.util import LazyLoader, find_spec, module_from_spec


def _load_on_first_use(*names: str) -> None:
    """Have an import of these submodules wait until something in them is wanted."""
    for name in names:
        spec = find_spec(name)
        if name in sys.modules or spec is None or spec.loader is None:
            continue
        spec.loader = LazyLoader(spec.loader)
        sys.modules[name] = module = module_from_spec(spec)
        spec.loader.exec_module(module)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, module)


def _run() -> int:
    """Run the command, with settings that a library must not impose on its caller's process."""
    # The peers of `spcg bench` would inherit them, and must be timed as their users have them.
    if sys.argv[1:2] != ["bench"]:
        # From the moment that it is loaded, each OpenBLAS lets its idle threads spin for 2²⁸
        # cycles, against the imports and then against our threads. This makes it 2²⁰.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
        # Importing SciPy makes some 100,000 objects and no garbage worth looking for.
        gc.set_threshold(200_000)
        # SciPy copies NumPy's namespace, and spends a third of its import on these unused parts.
        if len(sys.argv) > 2:  # or it is only a call for help, which needs no NumPy
            _load_on_first_use("numpy.f2py", "numpy.testing")
    from spcg.cli import main

    status = main()
    gc.freeze()  # Or the interpreter would search them all on its way out.
    return status


if __name__ == "__main__":
    sys.exit(_run())
