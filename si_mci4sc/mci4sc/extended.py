"""The default variant: learn templates by peeling, then invert subsets of them in every chunk."""

from pathlib import Path

from si_mci4sc.core.findings import Findings
from si_mci4sc.core.learning import learn
from si_mci4sc.core.model import Model
from si_mci4sc.core.pipeline import assemble, prepare, sort_with_model
from si_mci4sc.core.source import Source
from si_mci4sc.core.workers import Workers
from si_mci4sc.mci4sc.params import Params


def sort_extended(source: Source, params: Params, workers: Workers, folder: Path) -> Findings:
    """Sort a recording, keeping the model and the finished parts in `folder`."""

    def learn_model() -> Model:
        prepared = prepare(source, params, workers)
        return assemble(prepared, learn(prepared.sample, params))

    return sort_with_model(Model, learn_model, source, params, workers, folder)
