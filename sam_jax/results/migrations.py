"""What turns a saved result of each older format into the next."""

import json
import re
import unicodedata
from typing import Any

Saved = dict[str, Any]

_RENAMED = {"varying": "auto", "latent": "auto", "varying_spectral": "spectral", "latent_spectral": "spectral"}
"""The names that files up to version 4 give to a method."""

_WITH_A_SIGN = r"\w+[·\u0387][\w·\u0387]*|\bπ\b"
"""Names up to version 6, which a formula now reads as a product or refuses."""


def _with_one_state(model: Saved) -> Saved:
    """Up to version 6, `v` and `V` both stood for the state, and a raised letter for a plain one."""

    def plain(text: str) -> str:
        return re.sub(r"\w+", lambda name: unicodedata.normalize("NFKC", name[0]), text)

    if "inner" in model:
        model = model | {"inner": _with_one_state(model["inner"])}
    if model["kind"] == "substituted":
        return model | {"formulas": {name: plain(text) for name, text in model["formulas"].items()}}
    if model["kind"] == "system":
        return model | {"equations": [*map(plain, model["equations"])]}
    if model["kind"] != "formula":
        return model
    state = model["state"]
    formulas = [*map(plain, model["formulas"])]
    if state in ("v", "V"):
        state = "V" if set(re.findall(r"\b[vV]\b", " ".join(formulas))) == {"V"} else "v"
        formulas = [re.sub(r"\b[vV]\b", state, text) for text in formulas]
    return model | {"state": state, "formulas": formulas}


def _without_signs(saved: Saved) -> Saved:
    """Each name that holds · or is π gets underscores, wherever it stands."""
    if saved["model"]["kind"] == "functions":
        return saved
    text, names = (
        json.dumps(part, ensure_ascii=False) for part in (saved, [*saved["params"], saved["model"]["inputs"]])
    )
    known = {unicodedata.normalize("NFKC", name) for name in re.findall(_WITH_A_SIGN, names)}

    def renamed(match: re.Match[str]) -> str:
        name = unicodedata.normalize("NFKC", match[0])
        return name.replace("·", "_") + "_" if name in known else match[0]

    return dict(json.loads(re.sub(_WITH_A_SIGN, renamed, text))) if known else saved


def _apart_from_columns(saved: Saved) -> Saved:
    """Up to version 6, a system's parameter could have the name of an observed column. It gets an underscore."""
    model = saved["model"]
    columns = {line.partition("~")[0].strip() for line in model.get("equations", ()) if "~" in line}
    if not (shared := columns & {*model["params"]}):
        return saved

    def renamed(value: Any) -> Any:
        if isinstance(value, dict):
            return {renamed(key): item for key, item in value.items()}
        if isinstance(value, list):
            return [*map(renamed, value)]
        return re.sub(rf"\b({'|'.join(shared)})\b(?!\s*[~(])", r"\1_", value)

    model = model | {key: renamed(model[key]) for key in model.keys() & {"params", "equations", "random"}}
    named = ("params", "bse", "mc_se", "mc_bias", "fixed", "bounds", "unidentified", "by")
    return saved | {key: renamed(saved[key]) for key in named} | {"model": model}


def _added(saved: Saved, part: str, **keys: Any) -> Saved:
    """With further keys in one part."""
    return saved | {part: saved[part] | keys}


def _from_1(saved: Saved) -> Saved:
    return _added(saved, "model", state="v") | {"numerical_error": 0.0, "asked": saved["method"], "model_check": ""}


def _from_2(saved: Saved) -> Saved:
    saved = _added(saved, "data", columns={}, segments=None, counted=None)
    return _added(saved, "model", inputs=[]) | {"by": {}, "second_maximum": ""}


def _from_3(saved: Saved) -> Saved:
    return _added(saved, "data", appearance=[*range(len(saved["data"]["names"]))], lead=None, origin=None)


def _from_4(saved: Saved) -> Saved:
    asked, method = (_RENAMED.get(saved[key], saved[key]) for key in ("asked", "method"))
    return saved | {"asked": "auto" if asked == "closed_form" else asked, "method": method}


def _from_5(saved: Saved) -> Saved:
    """Version 6 only adds kinds of model, whose files an older release must refuse by name."""
    return saved


def _from_6(saved: Saved) -> Saved:
    saved = _added(saved, "data", events=0) | {"model": _with_one_state(saved["model"])}
    return _apart_from_columns(_without_signs(saved))


MIGRATIONS = dict(enumerate([_from_1, _from_2, _from_3, _from_4, _from_5, _from_6], start=1))
