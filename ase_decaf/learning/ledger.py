"""A run's reference calls, and the real error of the steps between them.

Calls are no fair sample of the steps: most come early, and alarms pick the worst. So each call stands only
for the *stretch* of steps that the same model answered just before it. Its measured error is scaled to each
of those steps by a power of the ratio of their doubts. A run that learns ahead has evenly spaced checks,
which are a fair sample. They then stand for the stretches of its alarms too.
"""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from itertools import takewhile
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ase_decaf import tuning

if TYPE_CHECKING:
    from ase_decaf.model.calibration import Miss


@dataclass(frozen=True)
class Errors:
    """How wrong the steps were that the model answered, as the run's own reference calls measure it."""

    force: float
    """The mean absolute error of a force component, in eV/Å."""
    force_uncertainty: float
    """The standard error of that mean."""
    energy: float
    """The mean absolute error of the energy, in eV an atom. It is NaN if the model gives no energy."""
    worst: float
    """The largest force error on one atom that the checks point to, in eV/Å."""
    checks: int
    """The reference calls whose results were predicted first."""

    def __str__(self) -> str:
        energy = f" and the mean energy error {_milli(self.energy)} meV an atom" if self.energy >= 0 else ""
        return (
            f"On the steps that the model answered, the mean force error was {plus_minus(self)}{energy}, as "
            f"estimated from {self.checks} reference calculation{'s' * (self.checks > 1)} that it predicted "
            f"before learning; the largest error on an atom was {self.worst:.2g} eV/Å."
        )


def plus_minus(errors: Errors) -> str:
    """The mean force error with its standard error."""
    return f"{_milli(errors.force)} ± {_milli(errors.force_uncertainty)} meV/Å"


class Stretch(NamedTuple):
    """The steps that the model has answered since a call."""

    steps: int = 0
    weight: float = 0.0  # the sum over them of that power of the mean ``forces_std``
    largest: float = 0.0  # ``forces_std`` of any atom
    failed_at: int = 0  # the count of steps at which a routine check last failed


class Call(NamedTuple):
    """A reference call, and what it says of the stretch before it. That is NaN if it was not predicted."""

    step: int
    labels: int  # in the model afterwards
    routine: bool
    steps: int
    weight: float
    force: float = np.nan  # the mean error of a step in the stretch
    energy: float = np.nan
    worst: float = np.nan
    energy_bias: float = np.nan  # eV an atom: the model's less the reference's, at the call itself
    stress_bias: Sequence[float] = (np.nan,) * 6  # eV/Å³, likewise
    key: str = ""  # of the label that measured all this

    def measuring(self, miss: "Miss", share: float = 1.0) -> "Call":
        """With the errors of its label, taken as this ``share`` of what they were."""
        scale = share * self.weight / max(self.steps, 1) / _weight(share * miss.expected[: miss.kept])
        return self._replace(
            force=float(scale * miss.mean_error),
            energy=float(scale * abs(miss.energy)),
            worst=float(share * miss.lengths.max()),
            energy_bias=miss.energy,
            stress_bias=miss.stress.tolist(),
        )


@dataclass
class Ledger:
    """The calls and the open stretch. ``md`` keeps up the ``step``, and the schedule sets the ``floor``."""

    calls: list[Call] = field(default_factory=list)
    stretch: Stretch = Stretch()
    spent: int = 0  # every call, also those that failed or only bore another out
    step: int = 0
    floor: float = 0.0  # eV/Å: the error foreseen with many more labels, once an accuracy is given up
    sampled_from: int | None = None  # the step from which the routine checks are evenly spaced

    def add_step(self, forces_std: np.ndarray) -> None:
        """Note a step that the model answered."""
        steps, weight, largest, failed_at = self.stretch
        largest = max(largest, float(forces_std.max()))
        self.stretch = Stretch(steps + 1, weight + _weight(forces_std), largest, failed_at)

    def put_off_check(self) -> None:
        """Note that a routine check has failed."""
        self.stretch = self.stretch._replace(failed_at=self.stretch.steps)

    def add_call(self, labels: int, routine: bool, miss: "Miss | None", key: bytes = b"") -> None:
        """Note a call, which ends the stretch."""
        steps, weight, largest, _ = self.stretch
        call = Call(self.step, labels, routine, steps, weight, key=key.hex())
        if miss is not None:
            # A call may be far more doubtful than any step before it. It then counts as just as doubtful.
            share = min(1.0, largest / max(miss.expected.max(), tuning.NEGLIGIBLE_ERROR)) if steps else 0.0
            call = call.measuring(miss, share)
        self.calls.append(call)
        self.stretch = Stretch()

    def measure(self, step: int, miss: "Miss", key: bytes) -> None:
        """Fill in the routine check at this step, whose label has come later."""
        self.calls = [
            call._replace(key=key.hex()).measuring(miss) if call.routine and call.step == step else call
            for call in self.calls
        ]

    def retract(self, keys: Collection[bytes]) -> None:
        """Forget what the labels with these keys have measured, since they were wrong."""
        wrong = {key.hex() for key in keys}
        self.calls = [Call(*call[:5]) if call.key in wrong else call for call in self.calls]

    @property
    def errors(self) -> Errors | None:
        """Of all the steps so far, or ``None`` if no call has tested them."""
        calls = self.witnesses
        checks, tested = sum(call.force >= 0 for call in calls), _tested(calls)
        stretches: list[Stretch | Call] = [self.stretch, *self.calls]
        steps, weight = sum(x.steps for x in stretches), sum(x.weight for x in stretches)
        if not tested:
            return Errors(0.0, 0.0, 0.0, 0.0, checks) if checks and not steps else None
        shares = np.array([call.weight for call in tested])
        # What the whole run's errors would be, were it all like each stretch.
        each = np.array([(x.force * x.steps, x.energy * x.steps) for x in tested]) / shares[:, None]
        each, shares = each * weight / steps, shares / shares.sum()
        force, energy = map(float, shares @ each)
        freedom = 1 - shares @ shares
        spread = np.sqrt(shares**2 @ (each[:, 0] - force) ** 2 / freedom) if freedom > 0 else force
        return Errors(force, float(spread), energy, max(call.worst for call in _tested(self.calls)), checks)

    @property
    def witnesses(self) -> list[Call]:
        """The calls that tell the error. An evenly spaced check takes over the stretches since the last."""
        first = np.inf if self.sampled_from is None else self.sampled_from
        n_fair = sum(call.routine and call.step >= first for call in _tested(self.calls))
        if n_fair < tuning.FEWEST_TO_COMPARE:
            return self.calls
        found = []
        steps, weight = 0, 0.0
        for call in self.calls:
            steps += call.steps
            weight += call.weight
            if call.step < first or (call.routine and call.force >= 0):
                scale = weight / steps * call.steps / call.weight if call.steps else 1.0
                scaled = call._replace(force=scale * call.force, energy=scale * call.energy)
                found.append(scaled._replace(steps=steps, weight=weight))
                steps, weight = 0, 0.0
        return found

    @property
    def since_check(self) -> int:
        """The steps that the model has answered since the last routine check."""
        alarms = takewhile(lambda call: not call.routine, reversed(self.calls))
        return self.stretch.steps + sum(call.steps for call in alarms)

    @property
    def present_error(self) -> float:
        """The mean force error of the open stretch, going by the latest calls. Infinite with none."""
        tested = _tested(self.calls[-tuning.RECENT :])
        if not tested:
            return np.inf
        ratio = sum(call.force * call.steps for call in tested) / sum(call.weight for call in tested)
        return ratio * self.stretch.weight / max(self.stretch.steps, 1)

    @property
    def usual_wait(self) -> float:
        """The mean steps of the stretches behind ``present_error``."""
        return float(np.mean([call.steps for call in _tested(self.calls[-tuning.RECENT :])]))

    def state(self) -> dict[str, Any]:
        """As plain values."""
        return asdict(self)

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        """Undo ``state``."""
        calls, stretch = [Call(*call) for call in state["calls"]], Stretch(*state["stretch"])
        return cls(calls, stretch, state["spent"], state["step"], state["floor"], state.get("sampled_from"))


def _weight(forces_std: np.ndarray) -> float:
    return float(max(forces_std.mean(), 1e-12) ** tuning.ERROR_POWER)


def _tested(calls: list[Call]) -> list[Call]:
    return [call for call in calls if call.steps and call.force >= 0]


def _milli(value: float) -> str:
    """In thousandths, to at least two digits."""
    return f"{1e3 * value:.0f}" if value >= 0.00995 else f"{1e3 * value:#.2g}"
