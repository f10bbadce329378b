"""The arrays of a detection problem, from one archive or from a file each."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlgs.core.errors import Refusal
from jaxlgs.core.memory import host_limit
from jaxlgs.files.archives import arrays_in, is_matlab

# Each array's usual names in lower case, and its axes besides the batch's.
ROLES = {
    "received": (("received", "y", "rx"), 1),
    "channel": (("channel", "h"), 2),
    "noise_variance": (("noise_variance", "n0", "no", "nvar", "noisevar", "noise_var"), 0),
    "prior": (("prior",), 2),
}
_BATCH = "pass --batch first for (..., antennas), or --batch last for (antennas, ...)"


class Signals(NamedTuple):
    arrays: dict[str, np.ndarray]  # with the batch first
    is_batch_last: bool  # in the files


def _load(path: str, roles: list[str], is_own_file: bool) -> tuple[dict[str, np.ndarray], bool]:
    data, found = Path(path).read_bytes(), {}
    try:
        if (loaders := arrays_in(data, host_limit() or np.inf)) is None:
            raise Refusal(
                "this is not a .npz, .npy or .mat file", "save the arrays as one of those"
            )
        for role in roles:
            names = [name for name in loaders if name.lower() in ROLES[role][0]]
            names = names or (list(loaders) if is_own_file else [])
            if len(names) > 1 or (is_own_file and not names):
                raise Refusal(
                    f"it is ambiguous which of {sorted(names)[:8]} is {role}", f"call one {role}"
                )
            if names:
                found[role] = loaders[names[0]]()
    except Refusal as error:
        raise error.within(path) from None
    except ValueError as error:
        raise Refusal(f"{path}: {error}") from None
    return found, is_matlab(data)


def read_signals(
    archive: str | None, given: Mapping[str, str | float], batch: str | None
) -> Signals:
    """`given` holds a file or a number for any array, in place of the archive's."""
    sources = [_load(archive, [r for r in ROLES if r not in given], False)] if archive else []
    for role, value in given.items():
        sources.append(
            _load(value, [role], True)
            if isinstance(value, str)
            else ({role: np.array(value)}, False)
        )
    arrays = {role: array for found, _ in sources for role, array in found.items()}
    for role, (names, _) in ROLES.items():
        if role not in arrays and role != "prior":
            flag = "--" + role.replace("_", "-")
            raise Refusal(
                f"{role} is missing", f"store it under a name among {names}", f"pass {flag}"
            )
    if not any(is_mat for _, is_mat in sources):
        return _arranged(arrays, batch == "last")

    variance = arrays["noise_variance"]  # MATLAB has no array of fewer than two axes
    if variance.size == 1 or (
        variance.ndim == 2 == arrays["received"].ndim and 1 in variance.shape
    ):
        arrays["noise_variance"] = variance.squeeze()
    options = [
        _arranged(arrays, each == "last") for each in ([batch] if batch else ["first", "last"])
    ]
    fitting = [option for option in options if _fits(option.arrays)]
    if len(fitting) > 1 and arrays["received"].size > 1:
        raise Refusal("these shapes fit with the batch first or last, which is ambiguous", _BATCH)
    return (fitting or options)[0]


def _arranged(arrays: dict[str, np.ndarray], is_batch_last: bool) -> Signals:
    def batch_first(role: str) -> np.ndarray:
        own = np.arange(min(ROLES[role][1], arrays[role].ndim))
        return np.moveaxis(arrays[role], own.tolist(), (own - len(own)).tolist())

    return Signals(
        {role: batch_first(role) for role in arrays} if is_batch_last else arrays, is_batch_last
    )


def _fits(arrays: dict[str, np.ndarray]) -> bool:
    try:
        np.broadcast_shapes(*(a.shape[: a.ndim - ROLES[role][1]] for role, a in arrays.items()))
    except ValueError:
        return False
    return arrays["received"].shape[-1:] == arrays["channel"].shape[-2:-1]
