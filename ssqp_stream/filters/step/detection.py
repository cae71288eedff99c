"""What the filter infers from its errors: the noise, outliers, and whether the system has changed.

Every threshold is a ratio of two of the signals' own sizes, so scaling the signals changes nothing.
`s` is the record of scalars below, and `size` the number of weights.
"""

from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.jit import helper

SCALARS = np.dtype(
    [
        # Samples seen, those with a regressor to learn from, and what became of them.
        *((name, np.int64) for name in ("samples", "taken", "updates", "gated", "skipped", "clean_from")),
        # Runs of samples: with small errors, without, and with small errors but for brief lapses.
        *((name, np.int64) for name in ("calm", "restless", "steady")),
        *((name, np.int64) for name in ("mode", "averaged")),
        # The median error in quiet input, and the bound in use.
        *((name, np.float64) for name in ("noise", "bound")),
        # Long-run means of ‖x‖², |d|², |e|² and updates; the floor of ‖x‖²; and the summed loss.
        *((name, np.float64) for name in ("energy", "power", "unexplained", "rate", "faintest", "loss")),
        # Short-run means of |d|² and |e|², then of |e|² without outliers for the present and the held weights.
        *((name, np.float64) for name in ("level", "misfit", "error", "held_error")),
        # The last two again, over a longer run.
        *((name, np.float64) for name in ("score", "held_score")),
        # The recent share of errors beyond a given bound, whether that is widened, and the tracker's short-run |e|².
        *(("beyond", np.float64), ("widened", np.int64), ("rival_error", np.float64)),
        # How often no weights fitted, and the samples seen at the last time.
        *((name, np.int64) for name in ("faults", "faulted")),
        # The delay that was found; the lag of an echo beyond the taps; and 1 once that is no longer looked for.
        *((name, np.int64) for name in ("delay", "missed", "searched")),
        # See `selection`. A filter that was stored by a release without trackers has `tracks` 0, and goes on as it did.
        *((name, np.int64) for name in ("tracks", "window", "judged", "hangover")),
        *((name, np.float64) for name in ("step_error", "tracker_error", "heard", "echo", "output_error")),
        *((name, np.float64) for name in ("usual_error", "usual_miss", "usual_echo")),
        *((name, np.float64) for name in ("lasting_error", "lasting_miss", "lasting_heard")),
    ]
)
# Modes. In a disturbance the weights from before it make the output, until the adapting ones do much better.
NORMAL = 0
HOLDING = 1
FOLLOWING = 2
# The last errors that are kept, for their median.
RECENT = 16
# A sample's share of a short-run mean.
QUICK = 1 / 32
# The short-run RMS error, over the bound, below which the filter is calm.
CALM = 0.65
# The calm samples that count as convergence.
CONVERGED = 64
# The same ratio, above which a calm is over. In between it neither grows nor ends.
UPSET = 0.95
# The first guess at the noise's median, over the desired signal's RMS. Too low costs updates; too high stalls.
_FIRST_NOISE = 0.012
# The bound over the median error: about 4% of Gaussian errors pass it, real or complex.
_REAL_BOUND = 3.1
_COMPLEX_BOUND = 2.1
# A given bound that is too tight is widened to this share of the estimated one.
_TIGHTEST = 0.8


@helper
def median_exceeds(recent: Array, level: float) -> bool:
    count = 0
    for value in recent:
        count += value > level
    return 2 * count >= len(recent)


@helper
def estimated_bound(s: Any, error: float, energy: float, size: int, complex_errors: bool) -> float:
    """Track the errors' median by steps of a fixed ratio, where the errors are most likely to be noise."""
    if s.taken <= size or s.noise == 0:
        s.noise = _FIRST_NOISE * np.sqrt(s.power)
    s.restless = 0 if s.calm > size else s.restless + 1
    s.faintest = energy if s.taken <= size else min(energy, s.faintest * (1 + 1 / (64 * size)))
    pace = 1 / (2 * max(size, 32))
    # Give the filter time to converge before the bound chases its errors.
    if s.mode == HOLDING:
        pace = min(pace, 1 / 16_384)
    elif 0 < s.restless <= 8 * size:
        pace /= 16
    # Loud input leaves residual echo, which is not noise. A short regressor's energy says too little to tell.
    if size >= 32 and energy > 8 * s.faintest:
        pace *= max((8 * s.faintest / energy) ** 2, 0.01)
    s.noise *= 1 + pace if error > s.noise else 1 / (1 + pace)
    return float(s.noise * (_COMPLEX_BOUND if complex_errors else _REAL_BOUND))


@helper
def given_bound(s: Any, given: float, error: float, size: int) -> float:
    """It is kept while the data bear it out. Otherwise it is widened towards the estimate, which is `s.bound`."""
    s.beyond += ((error > 1.1 * given) - s.beyond) / max(256, 4 * size)
    s.widened = s.taken > 4 * size and s.beyond > (0.08 if s.widened else 0.16) and given < _TIGHTEST * s.bound
    return float(_TIGHTEST * s.bound if s.widened else given)


@helper
def diverged(s: Any, error: float, energy: float, target: float, outlier: bool) -> bool:
    """Whether the weights are worse than none: fitted to noise while the input was faint, or to double talk."""
    s.level += QUICK * (target * target - s.level)
    s.misfit += QUICK * (error * error - s.misfit)
    if not outlier and s.taken > RECENT and energy > 10 * s.energy and s.unexplained > 0.5 * s.power:
        s.noise = max(s.noise, 0.5 * np.sqrt(s.unexplained))
        return True
    if s.misfit > 2 * max(s.level, s.bound**2):
        s.misfit = s.level
        return True
    return False


@helper
def trusts_held(s: Any) -> bool:
    """Whether the held weights make the output. They get the benefit of the doubt, being the less noisy."""
    return bool(s.mode == HOLDING or (s.mode == NORMAL and s.averaged > 1 and s.held_score < 1.1 * s.score))


@helper
def softness(s: Any, energy: float, size: int) -> float:
    """ε, the inverse price of slack: a sample moves the weights by about ‖x‖²/(‖x‖² + ε) of what it asks."""
    # Like RLS's gain, the step shrinks the longer the errors stay calm.
    settled = min(s.calm / (64 * size), 3.0)
    # It is also small if the noise is large, or if little of the desired signal is being explained just now.
    caution = 0.03 if s.taken <= 8 * size or s.mode == FOLLOWING else 0.2
    doubt = s.bound**2 / s.power + caution * min(1.0, s.error / s.level) ** 2 if s.power > 0 and s.level > 0 else 0.0
    return float(max(s.energy, energy) * (0.003 + settled + doubt))
