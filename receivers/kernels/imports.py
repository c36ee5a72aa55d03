"""Following the `import` statements of Python source, without running any of it."""

import ast
from collections.abc import Callable, Iterable, Iterator


def import_closure(modules: Iterable[str], imports_of: Callable[[str], Iterable[str]]) -> set[str]:
    """These modules and all that they import, however indirectly. Each is asked about once."""
    found, waiting = set(), list(modules)
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += imports_of(module)
    return found


def imported_names(node: ast.AST) -> Iterator[str]:
    """The modules that an absolute import may name: `from a import b` gives `a` and `a.b`."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
        yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
