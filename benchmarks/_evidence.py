"""What the evidence benchmarks share: their options, the methods under one name each, and tables."""

import argparse
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import false_discovery_control, rankdata

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.screening.baselines import Ranking, run_rival

FDR = 0.05
ALL, FIXED, AUTO = "MM all scales", "MM β 0.9", "MM auto"
#: The window's test, and the paper's at one β. The last two divide by total counts.
MM_OPTIONS: dict[str, dict[str, Any]] = {
    ALL: {"beta": "all"},
    FIXED: {"beta": 0.9, "adjust_depth": "total"},
    AUTO: {"beta": "auto", "adjust_depth": "total"},
}
RIVAL_KEYS = {"SPARK-X": "sparkx", "Moran": "moran", "BinSpect": "binspect", "SCFS": "scfs", "HVG": "hvg"}
COLOURS = {
    ALL: "#000000",
    AUTO: "#D55E00",
    FIXED: "#E69F00",
    "SPARK-X": "#0072B2",
    "SPARK-X BY": "#56B4E9",
    "Moran": "#009E73",
    "BinSpect": "#CC79A7",
}


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds on small simulated data")
    parser.add_argument("--out", type=Path, help="folder for the results; a run goes on from what it finds there")
    return parser


class Results:
    """A CSV file that grows as the run goes, so that a run can be stopped and taken up again."""

    def __init__(self, folder: Path | None, name: str) -> None:
        self.folder = folder or Path(tempfile.mkdtemp(prefix="mmtest-evidence-"))
        self.folder.mkdir(parents=True, exist_ok=True)
        self.path = self.folder / f"{name}.csv"
        self.table = pd.read_csv(self.path) if self.path.exists() else pd.DataFrame()

    def has(self, **values: Any) -> bool:
        return len(self.table) > 0 and bool((self.table[list(values)] == pd.Series(values)).all(axis=1).any())

    def add(self, rows: Iterable[Mapping[str, Any]]) -> None:
        new = pd.DataFrame(rows)
        self.table = pd.concat([self.table, new], ignore_index=True) if len(self.table) else new
        partial = self.path.with_suffix(".part")
        self.table.to_csv(partial, index=False, float_format="%.4g")
        partial.replace(self.path)


def mm_ranking(adata: AnnData, **options: Any) -> Ranking:
    mm.mm_test(adata, fdr=FDR, **options)
    return Ranking(*(adata.var[key].to_numpy(copy=True) for key in ("mm_statistic", "mm_selected")))


def rival_ranking(name: str, adata: AnnData, **options: Any) -> Ranking:
    """Run a rival. "SPARK-X BY" is SPARK-X with the stricter correction that its own package applies."""
    ranking = run_rival(RIVAL_KEYS[name.removesuffix(" BY")], Tissue.from_adata(adata), fdr=FDR, **options)
    return replace(ranking, selected=corrected(ranking.pvalue, "by")) if name.endswith(" BY") else ranking


def corrected(pvalue: Any, method: str = "bh") -> np.ndarray:
    """Select by Benjamini-Hochberg or Benjamini-Yekutieli among the genes that have a p-value."""
    tested = ~np.isnan(pvalue)
    selected = np.zeros(len(pvalue), bool)
    selected[tested] = false_discovery_control(np.clip(pvalue[tested], 0, 1), method=method) <= FDR
    return selected


def ranks(ranking: Ranking) -> np.ndarray:
    """Return scores that any metric takes: finite, with untested genes last."""
    return rankdata(np.where(np.isnan(ranking.score), -np.inf, ranking.score))


def best_first(ranking: Ranking) -> np.ndarray:
    return np.argsort(-ranks(ranking), kind="stable")


def markdown(table: pd.DataFrame) -> str:
    """Write a table of strings, its index included."""
    rows = [list(table.reset_index().columns), *table.reset_index().fillna("").to_numpy().tolist()]
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])
