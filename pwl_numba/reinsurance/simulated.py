"""Simulate the claims of a model, and take them through a programme."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.models.compound import Compound, claims_of
from pwl_numba.reinsurance import events
from pwl_numba.reinsurance.periods import CededPeriods
from pwl_numba.reinsurance.stages import claim_stages, column_names
from pwl_numba.reinsurance.treaties import Treaty
from pwl_numba.simulation import streams
from pwl_numba.simulation.years import draw_events, require_room

_EVENTS = 1 << 19  # about, in one chunk of years


def simulated_periods(
    stages: Sequence[Mapping[str, Treaty]],
    models: Sequence[tuple[float, Any]],
    years: Any,
    random_state: Any,
    progress: Any,
) -> CededPeriods:
    """Do `Cession.simulate`, for a mixture of models with their probabilities."""
    years = streams.as_years(years)
    names = column_names(stages)
    require_room(years, len(names), "simulate fewer years, in chunks of your own")
    chances = [chance for chance, _ in models]
    if claim_stages(stages):
        simulators = [claims_of(model) for _, model in models]
    else:  # each year's total is then its only event
        simulators = [claims_of(Compound(1, models[0][1]))]
    losses = {name: np.empty(years) for name in names}

    def cede(chunk: streams.Chunk, stream: streams.Stream) -> None:
        chosen = stream.generator.choice(len(simulators), chunk.size, p=chances)
        drawn = [
            draw_events(d, np.flatnonzero(chosen == k) + 1, stream)
            for k, d in enumerate(simulators)
        ]
        period, loss = map(np.concatenate, zip(*drawn, strict=True))
        for name, values in events.ceded(stages, period, loss, range(1, chunk.size + 1)).items():
            losses[name][chunk.years] = values

    length = _EVENTS / max(8, *(simulator.mean_count for simulator in simulators))
    chunks = streams.chunks_of(years, length, streams.seed_of(random_state))
    streams.run(cede, chunks, streams.meter_of(years, progress))
    return CededPeriods(losses, stages)
