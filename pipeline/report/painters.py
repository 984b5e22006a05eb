"""Which pictures a run's report has. New ones go in a module of their own, and get a line here.

A painter is a generator of `Picture.of(figure, caption)` or `Picture.animation(...)`, on figures from
`drawing.panels`. It decides by what the datasets hold, never by the recipe's name, and yields nothing for
results that are not its kind. Its pictures are kept until a result that it looked up has changed.
"""

from collections.abc import Callable, Iterator

import xarray as xr

from sarflow.pipeline.report import clutter, frames, pictures, refocusing
from sarflow.pipeline.report.drawing import Results
from sarflow.pipeline.report.page import Picture

# What opens the report, and stands for the recipe in the gallery. The first that yields anything is taken.
LEADS: tuple[Callable[[Results], Iterator[Picture]], ...] = (
    clutter.lead,
    refocusing.scene,
    frames.lead,
)

# Each is offered every stage's dataset, and draws into that stage's section.
PAINTERS: tuple[Callable[[xr.Dataset, Results], Iterator[Picture]], ...] = (
    pictures.tracks,
    pictures.scatterers,
    pictures.echoes,
    pictures.keystoned,
    pictures.migration,
    clutter.maps,
    pictures.images,
    pictures.chips,
    refocusing.targets,
    frames.windows,
    frames.frames,
    pictures.planes,
    pictures.histories,
    pictures.residual_energy,
    pictures.curves,
)
