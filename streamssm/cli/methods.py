"""Which filter runs a model, and with which options."""

import argparse
import inspect
import re
from typing import Any

import streamssm
from streamssm.cli.errors import CommandError
from streamssm.cli.options import number
from streamssm.core.errors import ModelError

METHODS = {
    "kalman": "KalmanFilter",
    "discount": "DiscountFilter",
    "laplace": "LaplaceFilter",
    "extended": "ExtendedKalmanFilter",
    "unscented": "UnscentedKalmanFilter",
    "particle": "ParticleFilter",
    "auxiliary": "AuxiliaryFilter",
    "liu-west": "LiuWestFilter",
    "storvik": "StorvikFilter",
    "particle-learning": "ParticleLearningFilter",
    "smc2": "SMC2Filter",
    "switching": "SwitchingFilter",
    "changepoint": "ChangepointFilter",
    "glarma": "GlarmaFilter",
}
_ALIASES = {"ekf": "extended", "ukf": "unscented", "bootstrap": "particle", "apf": "auxiliary"}
# The first that can take the model's priors is the best.
_LEARNERS = ("particle-learning", "storvik", "liu-west")
# Each flag, and the filter's keyword for it.
_FLAGS = {"particles": "n_particles", "seed": "seed", "resampling": "resampling", "ess_threshold": "ess_threshold"}
_FLAGS |= {"proposal": "proposal"}
_IN_FLAGS = {
    "snap=True": "--snap",
    "n_particles": "--particles",
    "false_alarm_every": "--false-alarm-every",
    "give time=": "name their column with --time",
}


def _method(text: str) -> str:
    plain = re.sub(r"[-_ ]|filter$", "", text.lower())
    for name, kind in METHODS.items():
        if plain in (name.replace("-", ""), kind.lower().removesuffix("filter")) or _ALIASES.get(plain) == name:
            return name
    raise argparse.ArgumentTypeError(f"must be one of {', '.join(METHODS)}, not {text!r}")


def add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method (picked from the model unless given)").add_argument
    add("--method", "--filter", type=_method, metavar="NAME", help=", ".join(METHODS))
    add("--particles", "--n-particles", type=number(1, whole=True), metavar="N", help="the size of the cloud")
    add("--seed", type=number(0, whole=True), metavar="N", help="of the random numbers (default: 0)")
    add("--resampling", choices=("systematic", "stratified", "residual", "multinomial"))
    add("--ess-threshold", type=number(0, 1), metavar="SHARE", help="resample when the ESS falls below this share")
    add("--proposal", choices=("bootstrap", "guided"))
    add("--option", action="append", metavar="NAME=VALUE", help="any other keyword of the filter, such as hazard=0.01")


def method_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_method` by name, with None for those not given."""
    return {name: getattr(args, name) for name in ("method", *_FLAGS, "option")}


def kept_flags(args: argparse.Namespace, method: str) -> dict[str, Any]:
    """What a state file keeps of them."""
    return method_flags(args) | {"method": method, "seed": args.seed or 0}


def resumed(notes: dict[str, Any]) -> tuple[str, str] | None:
    """The method of a state file, if there is one."""
    method = notes.get("options", {}).get("method")
    return (method, "as in the state") if method in METHODS else None


def in_flags(message: str) -> str:
    """A message of the library's, with flags in place of its Python."""
    names = {kind: name for name, kind in METHODS.items()}
    message = re.sub(r"(?<!<)\b\w+Filter\b", lambda m: f"--method {names[m[0]]}" if m[0] in names else m[0], message)
    message = re.sub(r"\bfreq=('?)([\w.]*)\1", lambda m: f"--freq {m[2]}".strip(), message)
    message = re.sub(r"(?:streamssm\.)?offline\.fit", "`streamssm fit`", message)
    for python, flag in _IN_FLAGS.items():
        message = message.replace(python, flag)
    return message


def choose_method(model: Any, args: argparse.Namespace) -> tuple[str, str]:
    """The method's name, and why it was picked."""
    from streamssm.models.systems.tables import is_gaussian, is_linear

    if args.method:
        return args.method, "as asked"
    if unknown := [name for name, value in model.params.items() if value is None]:
        if any(model._parameters[name].prior is None for name in unknown):
            raise CommandError(_how_to_get(model, unknown))
        for name in _LEARNERS[:-1]:
            try:
                _filter_class(name)(model, n_particles=2, seed=0)
            except ModelError:
                continue
            return name, "which learns parameters with conjugate priors"
        return _LEARNERS[-1], "which learns parameters with any priors"
    if not is_linear(model):
        return type(model).__name__.lower(), "the filter of this kind of model"
    if any(getattr(args, flag) is not None for flag in _FLAGS if flag != "seed"):
        return "particle", "as its flags were given"
    if is_gaussian(model):
        return "kalman", "which is exact for this model"
    if getattr(args, "key", None) is not None:
        return "laplace", "which is quick over many keys of a model that is not Gaussian"
    return "particle", "as no exact filter runs this model"


def is_banked(model: Any, method: str, args: argparse.Namespace) -> bool:
    """Whether one `Bank` can run all keys."""
    from streamssm.models.systems.tables import is_gaussian

    return method == ("kalman" if is_gaussian(model) else "laplace") and not args.option


def _how_to_get(model: Any, unknown: list[str]) -> str:
    unknown = [name for name in unknown if model._parameters[name].prior is None]
    lack = f"{', '.join(unknown)} {'has' if len(unknown) == 1 else 'have'} no value"
    fit = "estimate them with `streamssm fit FILE --model FORMULA --output model.json` and pass --model model.json"
    learn = "; or learn them on the way, from priors such as var=invgamma(3, scale=2) or with --method discount"
    return f"{lack}: write values in the formula; or {fit}" + learn


def _filter_class(name: str) -> Any:
    return getattr(streamssm, METHODS[name])


def build_filter(model: Any, name: str, args: argparse.Namespace, **timing: Any) -> Any:
    """The named filter with the options that the flags give. `timing` is its `freq` and `snap`."""
    from streamssm.io.formula import read_options

    kind = _filter_class(name)
    accepted = _keywords(kind)
    options = {keyword: getattr(args, flag) for flag, keyword in _FLAGS.items() if getattr(args, flag) is not None}
    options |= read_options(args.option or [])
    # The same command gives the same output, and a method without random numbers has no use for a seed.
    seed = options.pop("seed", 0)
    for keyword in options:
        if keyword not in accepted:
            has = ", ".join(key for key in accepted if key != "seed") or "none"
            raise CommandError(f"--method {name} has no option {keyword}; its options are: {has}")
    try:
        return kind(model, **options, **({"seed": seed} if "seed" in accepted else {}), **timing)
    except ModelError:
        raise
    except (ValueError, TypeError) as error:
        raise CommandError(f"--method {name}: {error}") from None


def _keywords(kind: type) -> list[str]:
    names = []
    for parent in kind.__mro__[:-1]:
        if "__init__" in vars(parent):
            parameters = inspect.signature(vars(parent)["__init__"]).parameters.values()
            names += [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
            if all(p.kind is not p.VAR_KEYWORD for p in parameters):
                break
    return [name for name in dict.fromkeys(names) if name not in ("freq", "snap", "history")]


def describe_method(name: str, reason: str, item: Any) -> str:
    weights = getattr(item, "n_particles", None)
    return f"{name} filter{f' with {weights:,} particles' if weights else ''}, {reason}".replace("kalman", "Kalman")
