"""Which model to try next, and which of those tried to keep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aiida_scdm.selection.attempts import SPARE_BANDS, Attempt

# Another window does not mend a model that misses the tolerance by more than this factor; more functions may.
_HOPELESS_EXCESS = 3.0
# If no model meets the tolerance, a larger one must earn its place by this factor.
_WORTH_MORE_FUNCTIONS = 1.1


@dataclass(frozen=True)
class Try:
    """An attempt that has ended, with a model or with the reason why it gave none."""

    attempt: Attempt
    excess: float | None = None  # the model's error over the tolerance; 0 where nothing could measure it
    failure: str | None = None
    eta: dict[str, float] | None = None  # across the zone, in meV, by kind of bands

    @property
    def meets_tolerance(self) -> bool:
        """Whether there is a model, and no reason to try another."""
        return self.excess is not None and self.excess <= 1


def next_attempt(attempts: Sequence[Attempt], tries: Sequence[Try], max_tries: int) -> Attempt | None:
    """Return the model to try next, or None if the tries are over.

    `attempts` are those of the present states, which may have more bands than the earlier tries had.
    """
    if not tries:
        return attempts[0]
    if len(tries) >= max_tries or any(earlier.meets_tolerance for earlier in tries):
        return None
    last = tries[-1]
    tried = [earlier.attempt for earlier in tries]
    untried = [attempt for attempt in attempts if attempt not in tried]
    same_size = [attempt for attempt in untried if attempt.num_wann == last.attempt.num_wann]
    larger = [attempt for attempt in untried if attempt.num_wann > last.attempt.num_wann]

    is_hopeless = last.excess is not None and last.excess > _HOPELESS_EXCESS
    has_more_bands = attempts[0].num_bands > last.attempt.num_bands
    if larger and (is_hopeless or has_more_bands):
        return larger[0]
    return next(iter(same_size + larger), None)


def needs_more_bands(attempt: Attempt, tries: Sequence[Try]) -> bool:
    """Say whether an attempt has grown too large for the bands that were computed."""
    has_grown = bool(tries) and attempt.num_wann > tries[-1].attempt.num_wann
    return has_grown and attempt.num_bands < attempt.num_wann + SPARE_BANDS


def kept_try(tries: Sequence[Try]) -> int | None:
    """Return the index of the first try that meets the tolerance, else of the first that is nearly the best.

    Return None if no try gave a model.
    """
    excesses = {index: ended.excess for index, ended in enumerate(tries) if ended.excess is not None}
    if not excesses:
        return None
    least = min(excesses.values())
    allowed = 1.0
    if least > 1:
        allowed = _WORTH_MORE_FUNCTIONS * least
    return next(index for index, excess in excesses.items() if excess <= allowed)


def describe_tries(tries: Sequence[Try]) -> list[dict[str, Any]]:
    """Return the summary's `tries`."""
    kept = kept_try(tries)
    return [
        ended.attempt.as_dict() | {'eta': ended.eta, 'failure': ended.failure, 'kept': index == kept}
        for index, ended in enumerate(tries)
    ]
