"""Which set to try next. Optuna chooses; its study is in memory, rebuilt from the trials."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import TrialState

from spiketorch.sweep.recipe import Params
from spiketorch.sweep.search import Search
from spiketorch.sweep.space import Axis
from spiketorch.sweep.study import Trial

_TPE_ATTEMPTS = 3  # at a new set, before one is drawn at random


class Sampler:
    """Yields the number and the set of each trial that is not `finished`. No set comes twice.

    Optuna sees a list by its indices. Each draw has a seed of its own, so neither a resume nor
    the number of workers changes the sets of a grid or a random search.
    """

    def __init__(self, search: Search, finished: Mapping[int, Trial]) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._search, self._finished = search, set(finished)
        self._space = {name: _distribution(axis) for name, axis in search.axes.items()}
        direction: Any = {"max": "maximize", "min": "minimize"}[search.direction]
        self._study = optuna.create_study(direction=direction)
        self._seen = {self._key(trial.params) for trial in finished.values()}
        self._asked: dict[int, optuna.Trial] = {}
        for number in sorted(finished) if search.method == "tpe" else ():
            self._study.add_trial(self._frozen(finished[number]))

    def __iter__(self) -> Iterator[tuple[int, Params]]:
        return self._grid() if self._search.method == "grid" else self._draws()

    def tell(self, trial: Trial) -> None:
        if asked := self._asked.pop(trial.number, None):
            self._study.tell(asked, trial.value, _state(trial))

    def _grid(self) -> Iterator[tuple[int, Params]]:
        """In Optuna's shuffled order, so that a part covers the whole; numbered in plain order."""
        sizes = {name: len(axis.values) for name, axis in self._search.axes.items()}
        indices = {name: range(size) for name, size in sizes.items()}
        self._study.sampler = optuna.samplers.GridSampler(indices, seed=self._seed())
        for _ in range(self._search.trials):
            drawn, number = self._study.ask(self._space).params, 0
            for name, size in sizes.items():
                number = number * size + drawn[name]
            if number not in self._finished:
                yield number, self._params(drawn)

    def _draws(self) -> Iterator[tuple[int, Params]]:
        learns = self._search.method == "tpe"
        for number in range(self._search.trials):
            if number in self._finished:
                continue
            for attempt in itertools.count():
                seed = self._seed(number, attempt)
                if learns and attempt < _TPE_ATTEMPTS:
                    self._study.sampler = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
                else:
                    self._study.sampler = optuna.samplers.RandomSampler(seed)
                asked = self._study.ask(self._space)
                params = self._params(asked.params)
                if self._key(params) not in self._seen:
                    break
                self._study.tell(asked, state=TrialState.FAIL)  # which TPE ignores
            self._seen.add(self._key(params))
            if learns:
                self._asked[number] = asked
            yield number, params

    def _seed(self, *position: int) -> int:
        return int(np.random.SeedSequence([abs(self._search.seed), *position]).generate_state(1)[0])

    def _key(self, params: Params) -> tuple[Any, ...]:
        return tuple(params[name] for name in self._search.axes)

    def _params(self, drawn: Mapping[str, Any]) -> Params:
        return {
            name: drawn[name] if axis.is_range else axis.values[drawn[name]]
            for name, axis in self._search.axes.items()
        }

    def _frozen(self, trial: Trial) -> optuna.trial.FrozenTrial:
        drawn = {
            name: trial.params[name] if axis.is_range else axis.values.index(trial.params[name])
            for name, axis in self._search.axes.items()
        }
        return optuna.trial.create_trial(
            params=drawn, distributions=self._space, value=trial.value, state=_state(trial)
        )


def _state(trial: Trial) -> TrialState:
    # TPE counts pruned trials among the bad ones, and so learns to keep away from failures.
    return TrialState.PRUNED if trial.value is None else TrialState.COMPLETE


def _distribution(axis: Axis) -> BaseDistribution:
    if axis.is_range:
        low, high = axis.values
        return (IntDistribution if axis.whole else FloatDistribution)(low, high, log=axis.log)
    if axis.numeric:
        return IntDistribution(0, len(axis.values) - 1)
    return CategoricalDistribution(range(len(axis.values)))
