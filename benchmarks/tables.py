"""Markdown tables, printed a row at a time."""


def heading(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def verdict(met: bool, target: str) -> bool:
    print(f"\n{'Met' if met else 'Missed'}: {target}.", flush=True)
    return bool(met)
