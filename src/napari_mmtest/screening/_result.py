"""The outcome of a test, and how it is stored in an AnnData."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.words import counted
from napari_mmtest.screening._settings import ALL_SCALES, TOTAL, ScreeningSettings

if TYPE_CHECKING:
    from anndata import AnnData

COLUMNS = (
    keys.STATISTIC,
    keys.QVALUE,
    keys.SELECTED,
    keys.RANK,
    keys.DISPERSION,
    keys.SPATIAL_SHARE,
    keys.EFFECT,
    keys.SCALE,
)


@dataclass(frozen=True, eq=False)
class Screening:
    """Every gene's statistic and q-value, with the settings that gave them."""

    settings: ScreeningSettings
    table: pd.DataFrame  #: `COLUMNS` for each gene, in the data's order
    knockoffs: np.ndarray  #: the scaled statistics of the tested genes' knockoffs
    draws: int
    beta: float | Literal["all"]  #: as used
    neighbours: int  #: spots in a neighbourhood; all spots where every scale was tested
    n_spots: int  #: spots tested
    n_shallow: int  #: spots left out for their low depth
    beta_scan: dict[float, int] = field(default_factory=dict)
    depth: np.ndarray | None = None  #: each spot's depth by flat genes, in counts; None where they were not used
    n_reference: int = 0  #: the tested genes that it was measured on

    @property
    def n_tested(self) -> int:
        return int(self.table[keys.STATISTIC].notna().sum())

    @property
    def n_selected(self) -> int:
        return int(self.table[keys.SELECTED].sum())

    @property
    def threshold(self) -> float:
        """The least statistic that is selected; infinite if none is."""
        return float(self.table[keys.STATISTIC].to_numpy()[self.table[keys.SELECTED]].min(initial=math.inf))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about this result, in sentences."""
        notes = []
        if not self.n_tested:
            notes.append(
                f"No gene could be tested: each is constant or detected in fewer than {self.settings.min_spots} spots."
            )
        clear = int((self.table[keys.STATISTIC] > self.knockoffs.max(initial=0.0)).sum())
        if clear and not self.n_selected:
            fdr = self.settings.fdr  # The advice is 4 times the least, to allow for some knockoffs that do well.
            notes.append(
                f"{counted(clear, 'gene beats', 'genes beat')} every knockoff, but that is too few to certify at "
                f"{100 * fdr:g}% FDR with {counted(self.draws, 'knockoff', 'knockoffs')} per gene. Raise the number "
                f"of knockoff draws (knockoff_draws) to {math.ceil(4 / (clear * fdr))} or more."
            )
        if 2 * self.n_selected > self.n_tested:
            notes.append("Most genes pass, as is usual in a structured tissue such as brain: go by the effect.")
        if self.n_reference and 2 * self.n_selected > self.n_tested:
            notes.append(
                "With so many spatial genes, none is known to be flat. Each gene was compared with the summed counts "
                f"of the {counted(self.n_reference, 'gene')} with the least pattern."
            )
        if self.n_shallow:
            notes.append(
                f"{counted(self.n_shallow, 'spot has', 'spots have')} too few counts and "
                f"{'was' if self.n_shallow == 1 else 'were'} left out of the test."
            )
        return tuple(notes)

    def at_fdr(self, fdr: float) -> "Screening":
        """Select at another target. Nothing is computed again."""
        settings = replace(self.settings, fdr=fdr)
        table = self.table.assign(**{keys.SELECTED: self.table[keys.QVALUE].to_numpy() <= settings.fdr})
        return replace(self, settings=settings, table=table)

    def write(self, adata: "AnnData") -> None:
        """Put the table in ``var``, the depth in ``obs`` and the record in ``uns``."""
        if adata.is_view and adata.isbacked:
            raise InputError("Results cannot be stored in a part of a file on disk. Call .to_memory() on it first.")
        for name in COLUMNS:
            adata.var[name] = self.table[name].to_numpy(copy=True)
        if self.depth is not None:
            adata.obs[keys.DEPTH] = self.depth.copy()
        elif keys.DEPTH in adata.obs:
            del adata.obs[keys.DEPTH]  # An earlier test's would be taken for this one's.
        adata.uns[keys.TEST] = self.record()

    def record(self) -> dict[str, Any]:
        """Return all but the table and the depth, in types that an .h5ad file holds."""
        return {
            "settings": {name: value for name, value in asdict(self.settings).items() if value is not None},
            "beta": self.beta,
            "beta_scan": {
                "beta": np.array(list(self.beta_scan), float),
                "selected": np.array(list(self.beta_scan.values()), np.int64),
            },
            "knockoffs": self.knockoffs.copy(),
            "draws": self.draws,
            "neighbours": self.neighbours,
            "n_spots": self.n_spots,
            "n_shallow": self.n_shallow,
            "is_counts": self.settings.counts,
            "n_reference": self.n_reference,
            "n_tested": self.n_tested,
            "n_selected": self.n_selected,
            "threshold": self.threshold,
            "notes": " ".join(self.notes),
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, record: Mapping[str, Any], depth: np.ndarray | None = None) -> "Screening":
        """Rebuild a result from ``var``, what `record` gave, and the depth.

        Records of format 1 have no ``n_reference``, no effects and no scales, and their depth was the total count.
        """
        try:
            stored, scan = dict(record["settings"]), record["beta_scan"]
            if "n_reference" not in record:
                stored["adjust_depth"] = TOTAL if stored["adjust_depth"] else False
                table = table.assign(**{keys.EFFECT: np.nan, keys.SCALE: np.nan})
            settings = ScreeningSettings(
                **{f.name: stored[f.name] for f in fields(ScreeningSettings) if f.name in stored}
            )
            return cls(
                settings,
                table[list(COLUMNS)].astype({keys.SELECTED: bool}),
                np.array(record["knockoffs"], float),
                int(record["draws"]),
                ALL_SCALES if settings.beta == ALL_SCALES else float(record["beta"]),
                int(record["neighbours"]),
                int(record["n_spots"]),
                int(record["n_shallow"]),
                {float(beta): int(count) for beta, count in zip(scan["beta"], scan["selected"], strict=True)},
                np.array(depth, float) if depth is not None and settings.uses_flat_genes else None,
                int(record.get("n_reference", 0)),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError("The stored results of the MM-test are incomplete. Run the test again.") from error
