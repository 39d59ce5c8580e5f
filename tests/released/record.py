"""Record what a release offers and stores, so that later ones can be held to it.

Run it with the release first on the path, and name the folder after its commit:

    PYTHONPATH=path/to/release python tests/released/record.py tests/released/COMMIT
"""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
from scipy import stats

import pwl_numba as pwl
from pwl_numba import cli, compat, constraints, copulas, distortions, examples, reinsurance

COMMANDS = ("demo", "compress", "show", "verify", "precompile")


def public_names():
    """Yield each public name with its object, class members included."""
    modules = {"": pwl, "constraints.": constraints, "copulas.": copulas}
    modules |= {"distortions.": distortions, "reinsurance.": reinsurance}
    names = {prefix: module.__all__ for prefix, module in modules.items()}
    modules |= {"compat.": compat, "examples.": examples}
    names["compat."] = ["PWLcompressor", "WassersteinPWLcompressor"]
    names["examples."] = ["treaty", "lognormal", "pareto"]
    for prefix, source in modules.items():
        for name in names[prefix]:
            yield prefix + name, (item := getattr(source, name))
            if inspect.isclass(item) and not issubclass(item, Warning):
                for key, member in inspect.getmembers(item):
                    if not key.startswith("_") and not hasattr(tuple, key):
                        yield f"{prefix}{name}.{key}", member


def parameters(item):
    """Return [name, kind, default] for each parameter, or None if the item takes no call."""
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Warning)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(item).parameters.values()
    ]


def flags(command):
    """Return the flags and choices that a command's help lists."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        cli.main([command, "--help"])
    usage = text.getvalue()
    choices = ",".join(re.findall(r"\{(\S+?)\}", usage)).split(",")
    return sorted({*re.findall(r"(?<![\w-])--?[a-z][\w-]*", usage), *filter(None, choices)})


def cube(points):
    """The joint cdf of independent uniform risks."""
    return points.clip(0, 1).prod(axis=1)


def objects():
    """Return an instance of each public class."""
    sample = examples.treaty(3000)
    dist, unit = pwl.compress(sample), pwl.PiecewiseLinear([0, 1], [0, 1])
    summary = pwl.Summary()
    summary.update(sample, 1 + np.arange(3000) % 3)
    used = pwl.RiskSum([unit, 2 * unit], copulas.Gumbel(2), rtol=1e-3)
    used.tvar(0.9), used.plot()
    matrix = [[1, 0.5], [0.5, 1]]
    found = [
        dist,
        dist.certificate,
        summary,
        used.estimate(1),
        pwl.AccuracyWarning("missed"),
        pwl.HermiteDensity.fit(examples.lognormal(500), degree=12),
        pwl.TVaRCompressor(0.01, method="minimal", quantiles=[0.9]),
        pwl.WassersteinCompressor(absolute=0.1),
        pwl.WassersteinCompressor().trace(sample[:20])[0],
        compat.PWLcompressor(sample, 0.1),
        compat.WassersteinPWLcompressor(sample),
        constraints.Moments(3),
        constraints.Quantile(0.9, 11.3),
        constraints.TailMean(0.1, "lower"),
        constraints.Linear([[0, 0, 1]], [0.05]),
        constraints.MomentCombination([[1]], [10.1]),
        copulas.Independence(),
        copulas.Comonotone(),
        copulas.Countermonotone(),
        copulas.Clayton(2),
        copulas.Gumbel(2),
        copulas.Frank(-3),
        copulas.Joe(2),
        copulas.AliMikhailHaq(0.5),
        copulas.Gaussian(matrix),
        copulas.StudentT(0.5, 4),
        copulas.Survival(copulas.Clayton(1)),
    ]
    return {type(item).__name__: item for item in found} | {
        "RiskSum": pwl.RiskSum([dist, unit], copulas.Gaussian(matrix), method="qmc", rtol=1e-3),
        "RiskSum-used": used,
        "RiskSum-joint": pwl.RiskSum.from_joint_cdf(cube, [0, 0]),
        **sums_and_results(dist, unit),
        **transforms(dist, unit),
        **joint_tables(),
        **treaties_and_prices(dist),
    }


def sums_and_results(dist, unit):
    """Return compounds, trees, labelled copulas and what they give.

    Pickles of SciPy's own objects need not open under another SciPy, so these hold none but the
    frequency that a compound cannot do without.
    """
    corr = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0.1], [0, 0.1, 1]], list("abc"), list("abc"))
    lines, count = {"c": 5 * unit, "a": unit, "b": dist}, stats.poisson(2)
    named = pwl.RiskSum(lines, copulas.Gaussian(corr), rtol=1e-3)
    pair = pwl.RiskSum([dist, unit], copulas.Clayton(2))
    sample = examples.pareto(3000)
    return {
        "Gaussian-labelled": copulas.Gaussian(corr),
        "StudentT-labelled": copulas.StudentT(corr, 4),
        "Survival-labelled": copulas.Survival(copulas.StudentT(corr, 4)),
        "RiskSum-named": named,
        "RiskSum-lines": pwl.RiskSum(lines, copulas.StudentT(corr, 4), method="lines", rtol=1e-3),
        "RiskSum-convolution": pwl.RiskSum([dist, unit], copulas.Frank(3), method="convolution"),
        "RiskSum-tree": pwl.RiskSum([pair, unit], copulas.Independence(), rtol=1e-3),
        "Compound": pwl.Compound(count, unit),
        "Compound-layered": pwl.Compound(count, dist, attachment=1, limit=10),
        "Risk": pair.risk(0.9),
        "Allocation": named.allocate(0.9),
        "SumBounds": pair.bounds,
        "Bounds": dist.bounds,
        "DependenceRange": pwl.dependence_range([dist, unit], 0.9),
        "PiecewiseLinear-layer": dist.layer(1, 10),
        "PiecewiseLinear-quantiles": pwl.compress(sample, quantile_accuracy=0.01, quantiles=[0.9]),
        "PiecewiseLinear-light": pwl.compress(range(61), weights=stats.poisson(5).pmf(range(61))),
        "HermiteDensity-mapped": pwl.HermiteDensity.fit(np.log(sample), reference="fitted"),
    }


def transforms(dist, unit):
    """Return each transform of a table, of a law and of a total."""
    law, year = pwl.as_distribution(stats.gamma(2)), pwl.Compound(stats.poisson(2), unit)
    pair = pwl.RiskSum([dist, unit], copulas.Independence())
    found = {
        "Adapted": law,
        "Adapted-count": pwl.as_distribution(stats.poisson(3)),
        "Compound-fixed": pwl.Compound(3, unit),
        "Compound-mixed": pwl.Compound(pwl.mixture([1, stats.poisson(2)]), law.net_of(1, 2)),
        "Confidence": dist.confidence,
        "PiecewiseLinear-table": year.to_pwl(0.01),
        "PiecewiseLinear-ceded": pwl.Compound(stats.poisson(2), unit, rtol=0.01).layer(1, 1),
        "RiskSum-transformed": pwl.RiskSum([2 * year, 1 - law], copulas.Independence(), rtol=1e-3),
        "SumBounds-transformed": pwl.mixture([dist, law]).bounds,
    }
    for name, base in {
        "PiecewiseLinear": dist,
        "Transformed": law,
        "TransformedTotal": year,
    }.items():
        found |= {
            f"{name}-scaled": 1 + 2 * base,
            f"{name}-negated": -base,
            f"{name}-net": base.net_of(1, 2),
            f"{name}-above": base.given_above(1),
            f"{name}-mixture": pwl.mixture([base, unit], [3, 1]),
        }
    return found | {"TransformedTotal-sum": 3 - pair.net_of(5, 10)}


def joint_tables():
    """Return what is made from a table of lines."""
    rows = stats.expon.ppf(copulas.Gumbel(2).rvs(400, 3, random_state=0))
    table = dict(zip("abc", rows.T, strict=True))
    joint = pwl.compress_joint(table, 0.01, groups={"Schäden": ["a", "b"]})
    return {
        "JointTable": joint,
        "JointTable-weighted": pwl.compress_joint(rows, 0.01, weights=1 + np.arange(400) % 3),
        "Scenarios": joint.scenarios(),
        "Allocation-groups": joint.allocate(distortions.Wang(0.3)),
        "Comparison": copulas.compare(table),
        "LabelledArray": copulas.kendall_matrix(table),
        "Gaussian-fitted": copulas.fit(table, "Gaussian"),
    }


def treaties_and_prices(dist):
    """Return treaties, what they make of a model, and distortions."""
    layer = reinsurance.ExcessOfLoss(5, 10, 0.8, 2, [1, 0.5])
    quota, stop = reinsurance.QuotaShare(0.25), reinsurance.StopLoss(10, 20, 0.9)
    cover = reinsurance.Programme({"layer": layer}, {"quota": quota}, {"stop": stop})
    year = pwl.Compound(stats.poisson(2), dist, rtol=1e-3)
    cession = cover.apply(year)
    prices = distortions.ProportionalHazard(0.5), distortions.Wang(0.3), distortions.DualPower(2)
    found = [layer, quota, stop, cover, cession, *prices, distortions.TVaR(0.9)]
    return {type(item).__name__: item for item in found} | {
        "Net": reinsurance.Programme({"layer": layer}).apply(year).net,
        "TransformedTotal-cession": cession.net,
        "TransformedTotal-ceded": cession.ceded["layer"],
        "_Lazy-premium": cession.premium,
    }


def behaviour(item):
    """Return numbers that show an object at work."""
    sample = examples.lognormal(500)
    if isinstance(item, pwl.Distribution):
        return [item.mean(), item.cdf(1.5), item.tvar(0.9)]
    if isinstance(item, pwl.Summary):
        item.update(sample)
        return [item.size, *behaviour(pwl.compress(item))[::2]]
    if isinstance(item, pwl.TVaRCompressor | pwl.WassersteinCompressor):
        return [(dist := item.compress(sample)).mean(), dist.certificate.requested]
    if isinstance(item, constraints.Constraint):
        return behaviour(pwl.HermiteDensity.fit(sample, degree=12, constraints=[item]))
    if isinstance(item, copulas.Copula):
        found = [item.cdf([0.4, 0.7, 0.6][: item.dim or 2])]
        if item.dim == 3:  # its labels must still put the risks in order
            unit = pwl.PiecewiseLinear([0, 1], [0, 1])
            found.append(pwl.RiskSum({"c": 5 * unit, "a": unit, "b": 2 * unit}, item).var())
        return found
    if isinstance(item, pwl.Bounds | pwl.SumBounds):
        return [*item.tvar(0.9), *item.stop_loss(5)]
    if isinstance(item, pwl.Allocation):
        return [*item.shares, *item.standalone, item.total]
    if isinstance(item, pwl.Risk | pwl.DependenceRange):
        return list(item[:2])
    if isinstance(item, pwl.Certificate):
        return [item.requested, item.achieved, item.sample_size]
    if isinstance(item, pwl.Estimate):
        return [item.cdf, item.sf, item.error]
    if isinstance(item, Warning):
        return [len(str(item))]
    if isinstance(item, pwl.Confidence):
        return [*item.value_at_risk(0.8), *item.mean()]
    if isinstance(item, pwl.JointTable):
        parts = [item.total, *item.lines.values(), *item.groups.values()]
        return [*behaviour(item.allocate(0.9)), *(part.tvar(0.9) for part in parts)]
    if isinstance(item, pwl.Scenarios):
        return list(item.weights @ item.rows)
    if isinstance(item, copulas.Comparison):
        return [*item.to_frame()["score"], item.best.theta]
    if isinstance(item, np.ndarray):
        return behaviour(copulas.Gaussian(item))
    if isinstance(item, distortions.Distortion):
        return [pwl.PiecewiseLinear([0, 1], [0, 1]).spectral(item)]
    if isinstance(item, reinsurance.ExcessOfLoss | reinsurance.QuotaShare | reinsurance.StopLoss):
        return behaviour(reinsurance.Programme({"treaty": item}))
    if isinstance(item, reinsurance.Programme):
        return [*np.ravel(list(item.apply_to_events([1, 1, 2], [12, 40, 9], 2).values()))]
    if isinstance(item, reinsurance.Cession):
        return [*behaviour(item.net), *behaviour(item.premium)]
    if isinstance(item, Mapping):
        return list(item.values())
    return item.Result["PWLX"] if hasattr(item, "Result") else [item.distance, *item.z]


def record(folder):
    """Write the names, the flags, stored results and pickles, with what each must give."""
    found = objects()
    dist, density = found["PiecewiseLinear"], found["HermiteDensity"]
    shape = pwl.WassersteinCompressor().compress(examples.pareto(3000))
    stored = {
        "one.json": dist,
        "many.json": {"treaty": dist, "Schäden": shape, 3: density, "=plain": 1 - dist},
        "version2.json": {
            name: found[name] for name in found if re.match("(PiecewiseLinear|Hermite).*-", name)
        },
        "version3.json": found["JointTable"],
        "version3-many.json": {"joint": found["JointTable-weighted"], "treaty": dist},
        "one.csv": dist,
        "many.csv": {"treaty": dist, "Schäden": shape, "=plain": 1 - dist},
    }
    expected = {}
    for name, item in stored.items():
        pwl.save(folder / name, item)
        parts = item if isinstance(item, dict) else {"": item}
        expected[name] = {str(key): behaviour(part) for key, part in parts.items()}
    for name, item in found.items():
        (folder / f"{name}.pickle").write_bytes(data := pickle.dumps(item, protocol=4))
        expected[f"{name}.pickle"] = behaviour(pickle.loads(data))
    facts = {
        "versions": {"scipy": scipy.__version__},
        "names": {name: parameters(item) for name, item in public_names()},
        "attributes": {
            name: [key for key in getattr(item, "__dict__", ()) if not key.startswith("_")]
            for name, item in found.items()
        },
        "flags": {command: flags(command) for command in COMMANDS},
        "expected": expected,
    }
    sections = [
        f'"{title}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in part.items()) + "\n}"
        for title, part in facts.items()
    ]
    (folder / "facts.json").write_text("{" + ",\n".join(sections) + "}\n")


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.released import record as module  # so that `cube` pickles under this name

    module.record(Path(sys.argv[1]))
