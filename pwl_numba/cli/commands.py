"""What each command does."""

import dataclasses
import re
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.cli import console, event_tables, joint, models, outputs, report, years
from pwl_numba.cli.audit import audit
from pwl_numba.core import interpreter
from pwl_numba.core.checks import prefixed
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.samples.column_names import listed
from pwl_numba.samples.sample import Sample
from pwl_numba.simulation.streams import as_years
from pwl_numba.storage import figures, json_format, store
from pwl_numba.storage.results import is_result
from pwl_numba.storage.years import write_years
from pwl_numba.tables import rated, read
from pwl_numba.tables.keys import likeness, tidy
from pwl_numba.tables.options import ReadOptions

#: Up to so many values are held in memory; beyond, they stream through a `Summary`.
HELD_VALUES = 1 << 21
_WIDE = 200  # that many columns get that much room, or their summaries would outweigh their values


def _options(arguments: Namespace) -> ReadOptions:
    names = (field.name for field in dataclasses.fields(ReadOptions))
    flags = {name: getattr(arguments, name) for name in names if name in arguments}
    flags = {name: tuple(flag) if isinstance(flag, list) else flag for name, flag in flags.items()}
    return ReadOptions(
        columns=tuple(arguments.column),
        note=arguments.notes.append,
        note_single=arguments.single.add,
        **flags,
    )


def _exact_levels(arguments: Namespace) -> list[float]:
    """Return the levels to keep exact. A return level is the value just above its level."""
    if not all(1 < years <= 1e9 for years in arguments.return_period):
        raise ValueError("--return-period must be above 1, and at most 1e9")
    return arguments.quantile + [
        1 - 1 / years + above for years in arguments.return_period for above in (0, 1e-11)
    ]


def _kept_levels(arguments: Namespace) -> Sequence[float]:
    """Return the `quantiles` of ``compress``: the usual levels, and those that were asked for."""
    asked = _exact_levels(arguments)
    if arguments.no_usual_levels or arguments.method == "paper":
        return asked
    return [*pwl.USUAL_LEVELS, *asked] if asked else pwl.USUAL_LEVELS


def _compressor(
    arguments: Namespace, method: str = "fast", quantiles: Sequence[float] = ()
) -> pwl.TVaRCompressor | pwl.WassersteinCompressor:
    given = arguments.accuracy is not None
    if arguments.metric == "wasserstein":
        if _exact_levels(arguments) or arguments.quantile_accuracy is not None:
            raise ValueError(
                "--quantile, --quantile-accuracy and --return-period need --metric tvar"
            )
        relative = arguments.accuracy if given else 0.1
        return pwl.WassersteinCompressor(
            relative=relative, absolute=arguments.absolute, method=method
        )
    if arguments.absolute is not None:
        raise ValueError("--absolute needs --metric wasserstein")
    return pwl.TVaRCompressor(
        arguments.accuracy if given else 1e-3,
        method=method,
        quantiles=quantiles,
        quantile_accuracy=arguments.quantile_accuracy,
    )


def _read(
    path: str, options: ReadOptions, progress: console.Progress
) -> Iterator[tuple[str, Sample]]:
    count = 0
    progress.show("reading")
    for batch in read.read_batches(path, options):
        yield from batch.items()
        count += sum(part.values.size for part in batch.values())
        progress.show(f"read {count:,} values")


def compress(arguments: Namespace) -> None:
    """Compress the columns of a file."""
    compressor = _compressor(arguments, arguments.method, _kept_levels(arguments))
    outputs.check(arguments.file, arguments.output, arguments.plot)
    if arguments.plot:
        require("matplotlib", "plot")
    if arguments.group and not arguments.joint:
        raise ValueError("--group needs --joint")
    report.require_level(arguments.confidence)
    with console.Progress() as progress:
        parts = _read(arguments.file, _options(arguments), progress)
        stored: Any = (
            joint.compress(arguments, compressor, parts)
            if arguments.joint
            else _each_column(arguments, compressor, parts, progress)
        )
    results = {"joint": stored} if arguments.joint else stored
    if arguments.plot:
        report.picture(results, arguments.plot)
    if arguments.output == "-":
        sys.stdout.write(json_format.dumps(stored))
        return
    if arguments.output:
        pwl.save(arguments.output, stored)
    report.describe(results, arguments.json, arguments.confidence)


def _each_column(
    arguments: Namespace,
    compressor: Any,
    batches: Iterator[tuple[str, Sample]],
    progress: console.Progress,
) -> dict[str, pwl.PiecewiseLinear]:
    held: dict[str, list[Sample]] = {}
    summaries: dict[str, pwl.Summary] = {}
    results, count = {}, 0
    streams = arguments.method != "paper" and not _exact_levels(arguments)
    if arguments.method == "paper" and arguments.return_period:
        raise ValueError("--return-period needs --method fast or minimal")

    def summarise() -> None:
        for name, parts in held.items():
            if parts:
                summaries.setdefault(name, compressor._new_summary()).update(*read.joined(parts))
                parts.clear()

    for name, part in batches:
        held.setdefault(name, []).append(part)
        count += part.values.size
        if streams and count > HELD_VALUES * max(1, len(held) // _WIDE):
            summarise()
            count = 0
    if summaries:
        summarise()
    for k, (name, parts) in enumerate(held.items()):
        progress.show(f"compressing column {k + 1} of {len(held)}", force=k == 0)
        sample, weights = (summaries[name], None) if summaries else read.joined(parts)
        parts.clear()
        with prefixed(f"column {name!r}: "):
            results[name] = compressor.compress(sample, weights=weights)
    # With --by they are sorted, so that the order of the rows does not show.
    return dict(sorted(results.items())) if arguments.by else results


def events(arguments: Namespace) -> None:
    """Compute both exceedance curves of a table of events with rates."""
    outputs.check(arguments.file, arguments.output, arguments.plot)
    if arguments.plot:
        require("matplotlib", "plot")
    _exact_levels(arguments)  # which checks the return periods
    given = {role: getattr(arguments, role) for role in ("rate", "mean", "sd", "exposure")}
    with console.Progress() as progress:
        progress.show("reading")
        tables = rated.read_events(arguments.file, _options(arguments), given)
        if arguments.plot:
            report.require_panels(len(tables))
        progress.show("computing", force=True)
        compounds = event_tables.models(tables, arguments)
        found = {
            k: event_tables.figures(year, arguments.return_period) for k, year in compounds.items()
        }
        if arguments.plot:
            event_tables.picture(compounds, arguments.plot)
    if arguments.output:
        pwl.save(arguments.output, compounds if len(compounds) > 1 else compounds.popitem()[1])
    event_tables.write(found, arguments.json)


def simulate(arguments: Namespace) -> None:
    """Write simulated years of a stored model to a file."""
    outputs.check(arguments.stored, None, arguments.output)
    count, model = as_years(arguments.years, "--years"), years.model_in(pwl.load(arguments.stored))
    names = years.names_of(model)
    with console.Progress() as progress:

        def shown() -> Iterator[Floats]:
            done = 0
            for batch in years.batches(model, count, arguments.seed):
                yield batch
                done += batch.shape[1]
                progress.show(f"wrote {done:,} of {count:,} years")

        progress.show("simulating")
        write_years(arguments.output, names, shown())
    console.say(f"{arguments.output}: {count:,} years of {listed(names)}, seed {arguments.seed}")


def show(arguments: Namespace) -> None:
    """Describe a stored result."""
    outputs.check(arguments.stored, None, arguments.plot)
    report.require_level(arguments.confidence)
    contents = store.read(arguments.stored)
    stored = contents.stored
    results = stored if isinstance(stored, dict) else {Path(arguments.stored).stem: stored}
    if is_model := not all(map(is_result, results.values())):
        results = dict(figures.distributions(stored)) if arguments.plot else {}
    if arguments.plot:
        report.picture(results, arguments.plot)
    if is_model or contents.figures:
        models.show(contents, arguments.json)
    else:
        report.describe(results, arguments.json, arguments.confidence)


def _to_verify(stored: Any, columns: tuple[str, ...]) -> tuple[list[Any], tuple[str, ...]]:
    """Return stored distributions, and the columns that they are to be measured against."""
    if not isinstance(stored, dict):
        return [stored], columns
    if len(stored) == 1 and columns:
        return list(stored.values()), columns
    named = {
        str(name + 1 if isinstance(name, int) else name): dist for name, dist in stored.items()
    }
    folded = {name.strip().casefold(): dist for name, dist in named.items()}
    dists = [named.get(name) or folded.get(name.strip().casefold()) for name in columns or named]
    if None in dists or not dists:
        raise ValueError(f"the stored columns are {list(named)}; choose among them")
    return dists, columns or tuple(named)


def _renamed(stored: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Give stored groups the names that they have now.

    Version 0.2 named a group by its key as a float, such as 7 for 007, and by its text as encoded.
    """

    def loosely(name: str) -> tuple[Any, ...]:
        parts = re.split(r"(, [^,]+=)", tidy(name))
        return tuple(key if isinstance(key := likeness(p), Decimal) else p for p in parts)

    new = [name for name in names if name not in stored]
    counts, now = Counter(map(loosely, new)), {loosely(name): name for name in new}
    return {
        now[loosely(name)] if name not in names and counts[loosely(name)] == 1 else name: dist
        for name, dist in stored.items()
    }


def verify(arguments: Namespace) -> int:
    """Measure stored results against their samples, or a model against its stored figures."""
    if arguments.file is None:
        return models.verify(store.read(arguments.stored), arguments.json)
    stored, columns = pwl.load(arguments.stored), tuple(arguments.column)
    if isinstance(stored, pwl.JointTable):
        if not arguments.by and all(isinstance(k, str) and ", " not in k for k in stored.names):
            columns = columns or stored.names
        options = dataclasses.replace(_options(arguments), columns=columns, joint=True)
        with console.Progress() as progress:
            table = joint.table_of(arguments, _read(arguments.file, options, progress))
            found = joint.verify(stored, table, arguments, _exact_levels(arguments))
        return _verdict(found, arguments.json)
    # A group is named by its column and its keys, as in "Loss, Peril=wind".
    grouped = (
        isinstance(stored, dict)
        and bool(stored)
        and all(re.search(r", .+=", str(k)) for k in stored)
    )
    if grouped:
        dists, columns = (
            list(stored.values()),
            columns or tuple({re.sub(r", [^,]+=.*", "", k): 0 for k in stored}),
        )
    else:
        dists, columns = _to_verify(stored, columns)
    if not all(isinstance(dist, pwl.PiecewiseLinear) for dist in dists):
        raise ValueError(
            "only a compressed sample can be measured against a file, and a joint table must be "
            "alone in its file; choose other columns with --column"
        )
    asked = arguments.metric or arguments.accuracy is not None or arguments.absolute is not None
    if arguments.metric is None and dists[0].certificate:
        arguments.metric = dists[0].certificate.metric
    compressor = _compressor(arguments) if asked else None
    held: dict[str, list[Sample]] = {}
    results = {}
    with console.Progress() as progress:
        for name, part in _read(
            arguments.file, dataclasses.replace(_options(arguments), columns=columns), progress
        ):
            held.setdefault(name, []).append(part)
        if grouped:
            stored = _renamed(stored, held)
            if strangers := held.keys() - stored.keys():
                raise ValueError(
                    f"nothing is stored for {min(strangers)!r}; pass the flags of compress"
                )
            if not (arguments.where or arguments.column) and (
                missing := stored.keys() - held.keys()
            ):
                raise ValueError(f"the file has no rows for {min(missing)!r}")
            dists = [stored[name] for name in held]
        if len(held) != len(dists):
            raise ValueError(
                f"{len(dists)} stored, but {len(held)} columns read; choose with --column"
            )
        for dist, (name, parts) in zip(dists, held.items(), strict=True):
            progress.show("measuring")
            with prefixed(f"column {name!r}: "):
                results[name] = audit(
                    dist,
                    *read.joined(parts),
                    compressor,
                    arguments.quantile_accuracy,
                    _exact_levels(arguments),
                )
    return _verdict(results, arguments.json)


def _verdict(results: dict[str, Any], as_json: bool) -> int:
    """Write what `verify` found, and return its exit code."""
    if as_json:
        report.print_json(results)
    else:
        for name, found in results.items():
            error = f"{found['metric']} error {found['error']:.6g} <= {found['bound']:.6g}"
            if "quantile_error" in found:
                error += (
                    f", VaR error {found['quantile_error']:.4g} <= {found['quantile_bound']:.4g}"
                )
            if found["metric"] == "share":
                error = f"errors are at most {found['error']:.3g} of their bounds"
            breach = "BREACH: " + "; ".join(found["breaches"])
            console.say(f"{name}: ok: {error}, mean kept" if found["ok"] else f"{name}: {breach}")
    return int(not all(found["ok"] for found in results.values()))


def demo(_: Namespace) -> None:
    """Run the main job on a simulated treaty."""
    losses = examples.treaty()
    interpreter.stop()  # the second call is timed
    pwl.compress(losses)
    start = time.perf_counter()
    dist = pwl.compress(losses)
    elapsed = time.perf_counter() - start
    exact, stored = pwl.PiecewiseLinear.from_sample(losses), len(json_format.dumps(dist))
    console.say(
        f"A reinsurance treaty, simulated for {losses.size:,} years: {losses.nbytes:,} bytes"
    )
    console.say(
        f"Compressed in {1000 * elapsed:.1f} ms to {dist.x.size} points: {stored:,} bytes as JSON"
    )
    console.say(f"Certificate: {dist.certificate}")
    console.say(f"Mean: {exact.mean():.12g} in the sample, {dist.mean():.12g} in the result")
    console.say()
    levels = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995)
    rows = [(p, exact.ppf(p), dist.ppf(p), exact.tvar(p), dist.tvar(p)) for p in levels]
    console.table([("level", "sample VaR", "result VaR", "sample TVaR", "result TVaR"), *rows])


def precompile(_: Namespace) -> None:
    """Fill the cache of compiled code."""
    with console.Progress() as progress:
        progress.show("compiling")
        count = pwl.precompile()
    console.say(f"{count} kernels are compiled")
