"""The one exception that means "the input is wrong", its usual hint, and how a lack of memory is told."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

__all__ = ["InputError"]
# Torch's allocators, and CUDA's libraries. cuFFT and a new cuSOLVER handle report it as an internal error too.
_NO_MEMORY = re.compile(
    r"out of memory|DefaultCPUAllocator|std::bad_alloc|_ALLOC(ATION)?_FAILED|CUFFT_INTERNAL_ERROR"
    r"|INTERNAL_ERROR, when calling `cusolverDnCreate"
)


class InputError(ValueError):
    """A mistake in the user's input. Commands print its message and exit with code 2."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the nearest choice, or nothing if none is near."""
    nearest = get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether the host or a device ran out of memory. Most libraries say so only in a RuntimeError's text."""
    if isinstance(error, RuntimeError):  # Torch's class goes by its name, since `--help` does not load Torch
        return type(error).__name__ == "OutOfMemoryError" or bool(_NO_MEMORY.search(str(error)))
    return isinstance(error, MemoryError)
