"""Finding and loading problems."""

import ast
import sys
from importlib import import_module, metadata, util
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import firegoee
from firegoee._errors import Error, InputError

ENTRY_POINTS = "firegoee.problems"
_BUILT_IN = ("heat", "unstable", "growing", "boundary", "quasilinear", "quasilinear-growing")


def registered() -> dict[str, str]:
    """Each problem's name, and its `module` or `module:attribute`."""
    targets = {name: f"firegoee.models.{name.replace('-', '_')}" for name in _BUILT_IN}
    for entry in sorted(metadata.entry_points(group=ENTRY_POINTS), key=lambda entry: entry.name):
        targets.setdefault(entry.name, entry.value)
    return targets


def description(target: str) -> str:
    """A built-in module's first line; for an installed one, where it is. Nothing is run."""
    if not target.startswith("firegoee.models."):
        return f"Installed: {target}"
    source = Path(firegoee.__file__).parent.joinpath("models", f"{target.split('.')[-1]}.py")
    return ast.get_docstring(ast.parse(source.read_bytes())) or ""


def source_file(name: str) -> Path | None:
    """The user's own file behind a problem's name, as far as it is known."""
    target = registered().get(name)
    if target is None:
        return Path(name).resolve()
    file = getattr(sys.modules.get(target.partition(":")[0]), "__file__", None)
    return Path(file) if file and name not in _BUILT_IN else None


def load(name: str) -> Any:
    """The plugin: an object with a `problem`, and perhaps more."""
    target = registered().get(name)
    if target is None and not Path(name).is_file():
        raise InputError(
            f"{name!r} is neither a file nor a known problem. Give the path of a Python file, "
            f"or one of: {', '.join(registered())}."
        )
    try:
        if target is None:
            plugin = _run_file(Path(name).resolve())
        else:
            module, _, attribute = target.partition(":")
            plugin = import_module(module)
            plugin = getattr(plugin, attribute) if attribute else plugin
    except Error:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"The plugin {name} failed to import: {type(error).__name__}: {error}. Correct it and "
            "run `firegoee check` on it."
        ) from error
    if isinstance(plugin, firegoee.Problem):
        return SimpleNamespace(problem=plugin)
    if not isinstance(getattr(plugin, "problem", None), firegoee.Problem):
        raise InputError(
            f"The plugin {name} defines no `problem`. Add, at its top level: "
            "problem = firegoee.Problem(mesh, dynamics, cost)"
        )
    return plugin


def _run_file(path: Path) -> ModuleType:
    module = ModuleType("firegoee_plugin")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))  # as for a script, so that it can import its neighbours
    exec(compile(util.decode_source(path.read_bytes()), str(path), "exec"), vars(module))
    return module
