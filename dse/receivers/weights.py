"""The learned estimator's weights as a JSON file, which runs no code when it is read."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from pydantic import Field

from dse.errors import InputError
from dse.nn.denoiser import LearnedEstimator
from dse.portable import replace_file
from dse.scenario.fields import Settings
from dse.scenario.toml_files import shipped

_FORMAT = "dse learned estimator"
_VERSION = 1
WEIGHTS_FILE = "estimator.json"
_MAX_BYTES = 2**26
_Weight = Annotated[float, Field(strict=True, gt=-1e6, lt=1e6)]


class _Contents(Settings):
    format: str
    format_version: Literal[1]
    command: str
    width: int = Field(ge=1, le=256)
    layers: int = Field(ge=1, le=16)
    patch: Literal[1, 2, 4, 8, 16, 32, 64, 128]
    weights: dict[str, list[_Weight]]  # flattened, row by row


def shipped_weights() -> Path:
    """Return the path of the weights that come with the package."""
    return shipped("models/learned")["receiver"].with_name(WEIGHTS_FILE)


def save_estimator(estimator: LearnedEstimator, path: str | Path, command: str) -> None:
    """Write the weights in single precision, with the estimator's sizes and the `command` that made them."""
    path = Path(path).expanduser()
    header = {
        "format": _FORMAT,
        "format_version": _VERSION,
        "command": command,
        "width": estimator.width,
        "layers": estimator.layers,
        "patch": estimator.patch,
    }
    weights = {name: _short_numbers(tensor) for name, tensor in estimator.state_dict().items()}
    _Contents.checked(header | {"weights": weights}, f"Cannot write {path}")
    try:
        replace_file(path, _as_json(header, weights).encode())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _short_numbers(tensor: torch.Tensor) -> list[float]:
    """NumPy prints the fewest digits that give the same float32 back."""
    return [float(str(number)) for number in tensor.float().flatten().numpy(force=True)]


def _as_json(header: dict[str, Any], weights: dict[str, list[float]]) -> str:
    """Each setting and each tensor has one line."""
    settings = [f' "{key}": {json.dumps(value)},' for key, value in header.items()]
    tensors = [f'  "{name}": {json.dumps(values, separators=(",", ":"))}' for name, values in weights.items()]
    lines = ["{", *settings, ' "weights": {', ",\n".join(tensors), " }", "}"]
    return "\n".join(lines) + "\n"


def load_estimator(path: str | Path | None = None) -> LearnedEstimator:
    """Return the estimator of a folder from `dse train`, by default the shipped one, in float32 on the CPU.

    Its weights are frozen. `requires_grad_()` thaws them.

    Raises:
        InputError: The file is missing, damaged, or of another kind or version.

    Example:
        >>> noise = torch.randn(256, 1, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
        >>> bool((load_estimator()(1 + noise, 1.0) - 1).norm() < noise.norm() / 5)
        True
    """
    path = shipped_weights() if path is None else Path(path).expanduser()
    if path.is_dir():
        path /= WEIGHTS_FILE
    origin = f"Weights file {path}"
    contents = _Contents.checked(_read_json(path, origin), origin)
    estimator = LearnedEstimator(contents.width, contents.layers, contents.patch).to("cpu", torch.float32)
    expected = estimator.state_dict()
    for name in sorted(expected.keys() | contents.weights.keys()):
        found = len(contents.weights.get(name, ()))
        wanted = expected[name].numel() if name in expected else 0
        if found != wanted:
            raise InputError(f"{origin} is damaged: '{name}' has {found} numbers, but its sizes call for {wanted}.")
    weights = {name: like.new_tensor(contents.weights[name]).view_as(like) for name, like in expected.items()}
    estimator.load_state_dict(weights)
    return estimator.requires_grad_(False)


def _read_json(path: Path, origin: str) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{origin} is larger than {_MAX_BYTES >> 20} MiB, so it is not a learned estimator's.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error.strerror}.") from None
    try:
        data = json.loads(raw)
    except (ValueError, RecursionError):
        raise InputError(f"{origin} is damaged, or is not a learned estimator's: it is not valid JSON.") from None
    if not isinstance(data, dict) or data.get("format") != _FORMAT:
        raise InputError(f'{origin} is not a learned estimator\'s: it lacks "format": "{_FORMAT}".')
    if data.get("format_version") != _VERSION:
        raise InputError(
            f"{origin} has format version {data.get('format_version')}, but this release reads version {_VERSION}."
        )
    return data
