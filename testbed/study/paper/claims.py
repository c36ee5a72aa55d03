"""Each claim of the paper beside our measurement. Every verdict is computed, none is written in."""

from collections.abc import Iterator

from receivers.complexity import cs_multiplications, lmmse_multiplications
from testbed.study.paper.experiments import ANTENNAS_FOR_TARGET, RECEIVERS, TARGET
from testbed.study.paper.figures import Numbers, batch_text
from testbed.study.paper.numbers import Samples
from testbed.study.statistics import Estimate, estimate
from testbed.study.table import markdown

Row = tuple[str, str, str]  # the claim, what we measured, the verdict

HOLDS, DIFFERS, UNDECIDED, OURS = "holds", "**differs**", "within the noise", "not in the paper"
_LINEAR = ("lmmse", "mrc")


def claims_table(numbers: Numbers, judged: bool) -> str:
    """A run shorter than the paper's is not `judged`: its accuracies cannot be compared."""
    rows = [
        *_sparsity(numbers["sparsity_active"]),
        *_complexity(numbers["complexity"], numbers["learning"]),
        *_learning(numbers["learning"]),
        *_devices(numbers["devices"]),
        *_antennas(numbers["antennas"]),
        *_error_floor(numbers["error_floor"]),
    ]
    shown = [row if judged else (*row[:2], "too short to judge") for row in rows]
    return markdown(("Claim", "Measured", "Verdict"), shown)


def antenna_table(samples: Samples) -> str:
    """Accuracy and NMSE of each receiver at each number of antennas."""
    names = [*RECEIVERS, "lowrank"]
    counts = sorted({row["antennas"] for row in samples.rows if row["receiver"] in names})
    rows = [
        (str(count), *(_both(samples.where(antennas=count, receiver=name)) for name in names))
        for count in counts
    ]
    return markdown(("M", *(f"`{name}`" for name in names)), rows)


def _sparsity(samples: Samples) -> Iterator[Row]:
    share = estimate(
        sum(row["share"] * row["active"] / row["devices"] for row in seed.rows)
        for seed in samples.where(permuted=True).by("seed").values()
    )
    yield (
        "About a tenth of the sent symbols are non-zero (K = 100; we accept 5 to 15%)",
        share.text("%", 100),
        _verdict(None if share.mean is None else 0.05 <= share.mean <= 0.15),
    )
    crowded = [
        estimate(
            sum(row["share"] for row in seed.rows if row["active"] > row["devices"] / 4)
            for seed in samples.where(permuted=permuted).by("seed").values()
        )
        for permuted in (True, False)
    ]
    with_it, without = (each.mean for each in crowded)
    yield (
        "The permutation is what makes each resource sparse",
        f"Resources on which over a quarter of the devices are non-zero: "
        f"{crowded[0].text('%', 100)} with it, {crowded[1].text('%', 100)} without",
        _verdict(None if with_it is None or without is None else with_it < without),
    )


def _complexity(samples: Samples, learning: Samples) -> Iterator[Row]:
    sizes = samples.where(receiver="cs_paper").by("devices", "antennas")
    saved = {size: 1 - (seeds.mean("share_of_lmmse").mean or 0) for size, seeds in sizes.items()}
    if not saved:
        yield "CS needs over 60% fewer multiplications than LMMSE", "n/a", _verdict(None)
        return
    worst, best = min(saved, key=saved.__getitem__), max(saved, key=saved.__getitem__)
    met = sum(share > 0.6 for share in saved.values())
    yield (
        "At batch 1, CS needs over 60% fewer multiplications than LMMSE",
        f"Over 60% at {met} of {len(saved)} sizes; the least is {saved[worst]:.1%}, "
        f"at {_size(*worst)}",
        _verdict(met == len(saved)),
    )
    largest = f"; {saved[200, 100]:.1%} at {_size(200, 100)}" if (200, 100) in saved else ""
    yield (
        f"The saving is largest at {_size(200, 100)}",
        f"The largest is {saved[best]:.1%}, at {_size(*best)}{largest * (best != (200, 100))}",
        _verdict(best == (200, 100)),
    )
    yield "The same count with larger batches", _mini_batch_counts(learning), OURS
    yield "The same on the clock, where LMMSE shares its inverse", _times(samples), OURS


def _mini_batch_counts(learning: Samples) -> str:
    parts = []
    own = learning.where(receiver="cs_paper").by("devices", "antennas", "batch")
    for (k, m, batch), rounds in own.items():
        if batch != 1 and (steps := rounds.mean("support_mean").mean):
            share = cs_multiplications(k, m, steps) / lmmse_multiplications(k, m)
            parts.append(f"{share:.0%} of LMMSE's at {_size(k, m)}, {batch_text(batch)}")
    return "; ".join(parts) or "n/a"


def _times(samples: Samples) -> str:
    ratios = {
        size: (own.where(receiver="cs_paper").mean("seconds").mean or 0)
        / (own.where(receiver="lmmse").mean("seconds").mean or 1)
        for size, own in samples.by("devices", "antennas").items()
    }
    least, most = (pick(ratios, key=ratios.__getitem__) for pick in (min, max))
    return (
        f"`cs_paper` takes from {ratios[least]:.2f} ({_size(*least)}) to {ratios[most]:.2f} "
        f"({_size(*most)}) times the time of `lmmse`"
    )


def _learning(samples: Samples) -> Iterator[Row]:
    for (k, m, batch), own in samples.by("devices", "antennas", "batch").items():
        last = own.where(round=max(row["round"] for row in own.rows))
        accuracy = {name: seeds.mean("accuracy") for (name,), seeds in last.by("receiver").items()}
        nmse = {name: own.where(receiver=name).mean("nmse_db").mean for name in RECEIVERS}
        figures = [
            f"`{name}` {found.mean:.1%}" + (f" ({nmse[name]:.1f} dB)" if nmse.get(name) else "")
            for name, found in accuracy.items()
        ]
        text, verdict = _leads(last)
        claim = f"CS learns better than LMMSE and MRC at {_size(k, m)}, {batch_text(batch)}"
        yield claim, f"{', '.join(figures)}. {text}", verdict


def _devices(samples: Samples) -> Iterator[Row]:
    sizes = list(samples.by("devices", "antennas").items())
    for size, own in sizes[:1] + sizes[1:][-1:]:
        yield f"CS learns better than LMMSE and MRC at {_size(*size)}", *_leads(own)


def _antennas(samples: Samples) -> Iterator[Row]:
    for name, count in ANTENNAS_FOR_TARGET.items():
        seeds = samples.where(receiver=name, antennas=count)
        claim = f"`{name}` reaches {TARGET:.0%} with {count} antennas (K = 200)"
        yield claim, _both(seeds) or "n/a", _reaches(seeds.mean("accuracy"))
    yield _needs(samples)
    for count in (23, 8):
        claim = f"CS learns better than LMMSE and MRC at {_size(200, count)}"
        yield claim, *_leads(samples.where(antennas=count))


def _reaches(accuracy: Estimate) -> str:
    if accuracy.mean is None:
        return _verdict(None)
    if accuracy.mean >= TARGET:
        return HOLDS
    return UNDECIDED if accuracy.mean + (accuracy.margin or 0) >= TARGET else DIFFERS


def _needs(samples: Samples) -> Row:
    """Whether the linear receivers miss the target with fewer antennas than the paper's."""
    with_fewer = {
        _reaches(seeds.mean("accuracy"))
        for (name, count), seeds in samples.by("receiver", "antennas").items()
        if name in _LINEAR and count < ANTENNAS_FOR_TARGET[name]
    }
    fewest = {name: _fewest(samples.where(receiver=name)) for name in [*RECEIVERS, "lowrank"]}
    listed = ", ".join(f"`{name}` {count}" for name, count in fewest.items())
    perfect = samples.where(receiver="perfect").mean("accuracy").text("%", 100)
    return (
        f"LMMSE and MRC need that many antennas for {TARGET:.0%}",
        f"The fewest of those tried: {listed}. Error-free gradients give {perfect}",
        DIFFERS if HOLDS in with_fewer else UNDECIDED if UNDECIDED in with_fewer else HOLDS,
    )


def _error_floor(samples: Samples) -> Iterator[Row]:
    quietest = min((row["noise_power"] for row in samples.rows), default=1)
    at = samples.where(noise_power=quietest).by("receiver")
    figures = ", ".join(f"`{name}` {s.mean('nmse_db').text(' dB')}" for (name,), s in at.items())
    yield f"The error floor: NMSE at {_size(8, 8)}, noise power {quietest:g}", figures, OURS


def _leads(samples: Samples) -> tuple[str, str]:
    """How far `cs_paper` is ahead of the linear receivers in accuracy, and whether that is sure."""
    own = samples.where(receiver="cs_paper")
    leads = {name: own.lead(samples.where(receiver=name), "accuracy") for name in _LINEAR}
    parts = [f"{lead.text('', 100, '+')} on `{name}`" for name, lead in leads.items()]
    signs = {_sure_sign(lead) for lead in leads.values()}
    verdict = DIFFERS if -1 in signs else HOLDS if signs == {1} else UNDECIDED
    return f"Lead of `cs_paper`, in points: {', '.join(parts)}", verdict


def _sure_sign(found: Estimate) -> int:
    if found.mean is None or found.margin is None or abs(found.mean) <= found.margin:
        return 0
    return 1 if found.mean > 0 else -1


def _fewest(samples: Samples) -> str:
    means = {count: s.mean("accuracy").mean or 0 for (count,), s in samples.by("antennas").items()}
    return str(min((count for count, mean in means.items() if mean >= TARGET), default="none"))


def _both(seeds: Samples) -> str:
    nmse = seeds.mean("nmse_db").mean
    return "" if nmse is None else f"{seeds.mean('accuracy').text('%', 100)}, {nmse:.1f} dB"


def _size(devices: int, antennas: int) -> str:
    return f"K = {devices}, M = {antennas}"


def _verdict(holds: bool | None) -> str:
    return "not measured" if holds is None else HOLDS if holds else DIFFERS
