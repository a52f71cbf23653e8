"""Naming the data sets that were found, and pairing each with its tables of positions."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_mmtest._core.data.tissue import natural_order
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.combine._position_tables import PositionsTable
from napari_mmtest.io.common._names import stem
from napari_mmtest.io.discover._files import InputFile, closest_paths
from napari_mmtest.io.discover._inventory import InputFiles, TableFile
from napari_mmtest.io.discover._tenx_runs import TenxRun, pictures_of

_ROLE_WORDS = re.compile(
    r"(^|[_.\- ]+)(raw[_.\- ]?)?(counts?|expr(ession)?|exprmat(_file)?|matrix|cell_by_gene|stdata|mappeddgeforr"
    r"|digital_expression|dge)([_.\- ](table|matrix))?(?=$|[_.\- ])",
    re.IGNORECASE,
)


@dataclass(eq=False)
class PendingData:
    """A data set that is yet to be read."""

    source: InputFile | TenxRun | TableFile
    shown: Path
    name: str
    position_tables: list[PositionsTable]
    #: Finds tables of positions beside a store that was dropped alone. Few need them, so it is called late.
    look_beside: Callable[[], list[PositionsTable]] = list


def plan_reading(found: InputFiles, progress: Progress) -> tuple[list[PendingData], list[PositionsTable]]:
    """Name the data sets, put them in natural order, and offer each the tables of positions that seem its own."""
    jobs = [PendingData(file, file.shown, stem(file.shown), []) for file in found.stores]
    jobs += [PendingData(run, run.root / f"{run.name}.h5", run.name, []) for run in found.runs]
    for sheet in found.counts:
        several = sum(other.table.path == sheet.table.path for other in found.counts) > 1
        name = _ROLE_WORDS.sub("", str(sheet.table.sheet) if several else stem(sheet.table.path)).strip("_.- ")
        jobs.append(PendingData(sheet, sheet.shown, name or sheet.shown.parent.name, []))
    for level in range(4):
        names = Counter(job.name for job in jobs)
        for job in (job for job in jobs if names[job.name] > 1):
            folders = [p.name for p in job.shown.parents if p.name and p.name != job.name]
            rivals = [other for other in jobs if other is not job and other.name == job.name]
            if level < len(folders) and not (rivals and all(folders[level] in other.shown.parts for other in rivals)):
                job.name = f"{folders[level]}_{job.name}"
    for i, job in enumerate(jobs):
        if any(other.name == job.name for other in jobs[:i]):
            job.name = f"{job.name}_{i + 1}"
    order = natural_order(job.name for job in jobs)
    jobs.sort(key=lambda job: order.index(job.name))

    position_tables = []
    claimants = [job.shown for job in jobs] + [
        sheet.shown for sheet in found.nearby if sheet.table.holds_values and not sheet.table.axes
    ]
    for sheet in (*found.others, *found.nearby):
        if sheet.table.axes and not sheet.table.is_long and not sheet.table.lists_molecules:
            best, likeness = closest_paths(sheet.shown, claimants)
            position_tables.append(PositionsTable(sheet.table, sheet.shown, progress, sheet in found.others, likeness))
            position_tables[-1].pictures = pictures_of(sheet.shown, found.pictures)
            for i in best:
                if i < len(jobs):
                    jobs[i].position_tables.append(position_tables[-1])
    return jobs, position_tables
