"""What `streamssm fit` does: one fit, one for each key, or MCMC."""

import argparse

import numpy as np

from streamssm import offline, plots
from streamssm.cli import estimating, output, products
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Recorded
from streamssm.core.errors import ModelError
from streamssm.core.progress import tracking
from streamssm.core.tabulation import number, table
from streamssm.core.types import Tree
from streamssm.io import keyed, writers
from streamssm.io.messages import counted, printable
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import Kind, bind
from streamssm.offline.fitting.resampling import Bootstrap
from streamssm.offline.fitting.result import FitResult
from streamssm.offline.fitting.space import Space

SAMPLERS = {"mcmc": "auto", "gibbs": "gibbs", "pmmh": "pmmh", "particle_gibbs": "particle_gibbs"}
_SAMPLING = {"n_draws": "draws", "n_particles": "particles", "seed": "seed"}
_FIGURES = ("loglik", "aic", "bic", "n_obs", "converged")


def check_flags(args: argparse.Namespace) -> None:
    """Refuses flags that the chosen kind of fit would have to ignore."""
    is_sampled = args.method in SAMPLERS
    unused = ["likelihood", "max_iter", "tol", "bootstrap", "key"] if is_sampled else ["chains", "save_draws"]
    for name in unused:
        if getattr(args, name) is not None:
            needs = "does not go with" if is_sampled else "needs"
            raise CommandError(f"--{name.replace('_', '-')} {needs} --method {args.method if is_sampled else 'mcmc'}")
    if args.key is not None and args.bootstrap is not None:
        raise CommandError("--bootstrap does not go with --key")


def _options(args: argparse.Namespace) -> Tree:
    flags = {name: name for name in ("method", "likelihood", "max_iter", "tol")}
    if args.particles is not None and (args.likelihood != "particle" or args.draws is not None):
        raise CommandError("--particles needs --method mcmc, or stands for --draws with --likelihood particle")
    return estimating.given_options(args, **flags, n_draws="particles" if args.particles else "draws", seed="seed")


def fit_one(args: argparse.Namespace, data: Recorded, picture: products.Picture | None) -> None:
    fit = estimating.fit_one(data, _options(args))
    _save(args, fit.model)
    with estimating.in_words(data):
        with tracking(None, "Finding standard errors"):
            report = _record(fit) if args.json else fit.summary()
        if args.bootstrap:
            with tracking(None, f"Fitting {args.bootstrap:,} bootstrap series"):
                draws = fit.bootstrap(args.bootstrap, seed=args.seed or 0, n_jobs=args.jobs)
            figures = {"se": draws.se, "bias": draws.bias, "interval": draws.interval()}
            report = (
                f"{report}\n\n{_bootstrap_table(fit, draws)}"
                if isinstance(report, str)
                else report | {"bootstrap": figures}
            )
    _print(report)
    if picture:
        _draw(fit, picture, data)
        picture.save()


def _draw(fit: FitResult, picture: products.Picture, data: Recorded) -> None:
    """The diagnostics of each entry of y or, for a switching model, the regimes; failing both, the signal."""
    names = products.labels_of(data.table)
    try:
        checks = None if bind(fit.model).kind is Kind.SWITCHING else fit.diagnostics()
    except ModelError:
        checks = None
    if checks is None:
        smoothed = estimating.smooth(data, fit.model, fit.series, {})
        (plots.regimes if hasattr(smoothed, "regime_probs") else plots.signal)(smoothed, names=names, ax=picture.figure)
        return
    shown = min(len(names), products.MOST_KEYS_DRAWN)
    if shown == 1:
        plots.diagnostics(checks, ax=picture.figure)
        return
    picture.figure.set(layout_engine="constrained", size_inches=(10, 8 * shown))
    for entry, part in enumerate(np.ravel(np.asarray(picture.figure.subfigures(shown)))):
        plots.diagnostics(checks, entry=entry, names=names, ax=part)


def _record(fit: FitResult) -> Tree:
    names = ("params", "se", *_FIGURES, "message", "iterations", "n_params", "n_diffuse", "method", "likelihood")
    return {name: getattr(fit, name) for name in names}


def _bootstrap_table(fit: FitResult, draws: Bootstrap) -> str:
    space, ends = Space(bind(fit.model)), draws.interval()
    figures = draws.se, draws.bias, *({name: np.asarray(both)[side] for name, both in ends.items()} for side in (0, 1))
    rows = zip(space.labels, *(space.entries(figure).tolist() for figure in figures), strict=True)
    header = [f"Bootstrap ({draws.kind}, {draws.converged.sum():,} fits)", "std. error", "bias", "2.5%", "97.5%"]
    return table([header, *([label, *(number(value, 4) for value in values)] for label, *values in rows)])


def fit_each(args: argparse.Namespace, data: Recorded, picture: products.Picture | None) -> None:
    if not data.model.free:
        raise CommandError("the model has no unknown value to fit for each key; leave one out, or write it as free(1)")
    fits = estimating.fit_each(data, _options(args) | {"n_jobs": args.jobs})
    _save(args, keyed.of_fits(fits))
    if args.json:
        output.write_json_lines({"key": key} | _record(fit) for key, fit in fits.items())
    else:
        space = Space(bind(next(iter(fits.values())).model))
        estimates = space.entries({name: np.moveaxis(values, 0, -1) for name, values in fits.params.items()})
        columns = list(zip(output.headers(space.labels, args.use_names), estimates, strict=True))
        columns += [(name, np.array([getattr(fit, name) for fit in fits.values()])) for name in _FIGURES]
        products.write_table(None, {"key": writers.csv_texts(map(str, fits))}, columns)
    if picture:
        keys = list(fits)[: products.MOST_KEYS_DRAWN]
        smoothed = {str(key): [estimating.smooth(data, fits[key].model, fits[key].series, {})] for key in keys}
        picture.draw_keys(plots.signal, smoothed, data.table, len(fits))


def sample(args: argparse.Namespace, data: Recorded, picture: products.Picture | None) -> None:
    options: Tree = {"method": SAMPLERS[args.method], "seed": 0}
    options |= estimating.given_options(args, n_chains="chains", n_jobs="jobs", **_SAMPLING)
    with estimating.in_words(data):
        result = offline.mcmc(data.model, data.series(), **options)
    _save(args, result.model)
    if args.save_draws:
        entries = result.entries
        names = output.headers(bind(result.model).entry_labels(result.draws), args.use_names)
        columns = [(name, entries[name].ravel()) for name in names]
        places = np.indices(next(iter(result.draws.values())).shape[:2]).reshape(2, -1)
        labels = dict(zip(("chain", "draw"), map(writers.time_texts, places), strict=True))
        products.write_table(args.save_draws, labels, columns)
    posterior = result.params
    record = {
        "params": {name: law.mean for name, law in posterior.items()},
        "sd": {name: law.sd for name, law in posterior.items()},
        "interval": {name: law.interval() for name, law in posterior.items()},
    } | {name: getattr(result, name) for name in ("ess", "r_hat", "converged", "method")}
    _print(record if args.json else result.summary())
    if picture:
        plots.posterior(result, ax=picture.figure)
        picture.save()


def _save(args: argparse.Namespace, model: BaseModel | keyed.Keyed) -> None:
    if args.output is not None:
        model.save(args.output)
        each = f" for {counted(len(model.keys), 'key')}" if isinstance(model, keyed.Keyed) else ""
        note(f"wrote the fitted model{each} to {args.output}; pass it on as --model {args.output}")


def _print(report: str | Tree) -> None:
    if isinstance(report, str):
        output.write("".join(printable(line) + "\n" for line in report.split("\n")))
    else:
        output.write_json_lines([report])
