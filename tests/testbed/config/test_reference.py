"""docs/configuration.md against the code. Run this file to write its tables of keys anew."""

import itertools
import re
from pathlib import Path

import pytest

from testbed.config import Config
from testbed.config.conditions import conditions_of
from testbed.config.kinds import describe, keys_of
from testbed.config.presets import preset_names

PAGE = Path(__file__).resolve().parents[3] / "docs" / "configuration.md"
MARK = "<!-- From the schema, by `python tests/testbed/config/test_reference.py`. -->\n"


def spelt(value):
    if isinstance(value, float):
        return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:g}")
    if isinstance(value, dict):
        return "{}"
    words = {None: "null", (): "[]"}
    return str(value).lower() if isinstance(value, bool) else words.get(value, str(value))


def needs(key):
    return list(dict.fromkeys(condition.text for condition in conditions_of(key.lstrip("."))))


def tables(section, name=""):
    rows, inner = [], []
    shared = [t for t in needs(name) if all(t in needs(f"{name}.{k}") for k in keys_of(section))]
    for key, kinds in keys_of(section).items():
        field = section.model_fields[key]
        nested = [*kinds, *(item for kind in kinds for items in kind.items for item in items)]
        inner += [(kind.type, f"{name}.{key}".lstrip(".")) for kind in nested if kind.is_section]
        for kind, bound in itertools.product(kinds, ("gt", "ge", "lt", "le")):
            given = {getattr(rule, bound) for rule in kind.rules if hasattr(rule, bound)}
            assert len(given) <= 1, f"pydantic ignores the `{bound}` of {key} for that of its type"
        if not all(kind.is_section for kind in kinds):
            assert field.description, f"{name}.{key} has no description"
            default = f"`{spelt(field.get_default(call_default_factory=True))}`"
            default = "required" if field.is_required() else default
            only = "; ".join(text for text in needs(f"{name}.{key}") if text not in shared)
            cells = [
                f"`{key}`",
                default,
                describe(kinds),
                " ".join(field.description.split()),
                only,
            ]
            rows.append(f"| {' | '.join(cells)} |\n")
    title = f"`{name}`\n\n{section.__doc__.splitlines()[0]}" if name else "Top level"
    title += f" Its keys apply only {'; '.join(shared)}." if shared else ""
    head = f"\n### {title}\n\n| key | default | accepts | meaning | applies only |\n"
    head += "| --- " * 5 + "|\n"
    return head + "".join(rows) + "".join(tables(*each) for each in inner)


def test_the_tables_are_those_of_the_schema():
    written = PAGE.read_text().partition(MARK)[2]
    assert written == tables(Config), f"run `python {__file__}`"


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_is_listed(name):
    assert f"`{name}`" in PAGE.read_text().partition(MARK)[0]


def test_the_example_and_its_error_message_are_real(load, refusal):
    example = re.search(r"```yaml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    assert load(example).radio.carrier_hz == 2.45e9
    message = refusal(example.replace("antennas", "antenas"))
    assert message[message.index("lab.yaml") :] in PAGE.read_text()
    assert refusal(example, "lr=0.1") in PAGE.read_text()


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + tables(Config))
