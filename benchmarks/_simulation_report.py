"""Tables, checks and a plot from the results of evidence_simulation.py."""

from pathlib import Path

import numpy as np
import pandas as pd
from _evidence import ALL, AUTO, COLOURS, FDR, FIXED, Results, markdown

ROW = ["signal", "layout", "genes"]
MAIN = [ALL, FIXED, AUTO, "SPARK-X", "SPARK-X BY", "Moran", "BinSpect", "SCFS", "scBSP", "FlashS", "SOMDE"]
REFERENCES = ["No screening", "True genes"]
VARIANTS = ["MM Poisson", "MM histology", "MM position + histology", "MM embedding"]

PAPER_GENES = (3000, 10_000, 30_000)
#: Wang et al. (arXiv:2603.09061), Tables 1 and 2, for those numbers of genes. Their layout 2 stands by ours.
PAPER = {
    ("low", "strips"): {
        "power": {"MM": (90, 69, 52), "SPARK-X": (55, 42, 33)},
        "fdp": {"MM": (6, 6, 5), "SPARK-X": (0, 0, 0)},
        "ari": {"MM": (84, 75, 64), "SPARK-X": (62, 48, 40), "none": (46, 4, 1), "true": (85, 85, 85)},
    },
    ("high", "strips"): {
        "power": {"MM": (100, 100, 100), "SPARK-X": (100, 100, 98)},
        "fdp": {"MM": (5, 5, 5), "SPARK-X": (0, 0, 0)},
        "ari": {"MM": (100, 100, 100), "SPARK-X": (100, 100, 100), "none": (95, 81, 53), "true": (100, 100, 100)},
    },
    ("low", "brain"): {
        "power": {"MM": (87, 66, 57), "SPARK-X": (36, 28, 23)},
        "fdp": {"MM": (5, 6, 4), "SPARK-X": (0, 0, 0)},
        "ari": {"MM": (85, 73, 65), "SPARK-X": (48, 40, 34), "none": (42, 6, 0), "true": (92, 91, 91)},
    },
    ("high", "brain"): {
        "power": {"MM": (100, 98, 90), "SPARK-X": (69, 62, 54)},
        "fdp": {"MM": (2, 3, 4), "SPARK-X": (0, 0, 0)},
        "ari": {"MM": (98, 96, 96), "SPARK-X": (85, 82, 78), "none": (83, 49, 4), "true": (97, 97, 96)},
    },
}


def summarise(table: pd.DataFrame, metric: str, row: list[str]) -> pd.DataFrame:
    """Return the mean and its standard error for each row and method.

    A cell has too few data sets to estimate its own spread, so the variance within cells is pooled over the numbers
    of genes (and distributions) of the same signal, layout and method.
    """
    cells = table.groupby([*row, "method"], sort=False)[metric].agg(["mean", "var", "count"])
    family = ["signal", "layout", "method"]
    freedom = cells["count"] - 1
    pooled = (cells["var"] * freedom).groupby(family).transform("sum") / freedom.groupby(family).transform("sum")
    return cells.assign(se=np.sqrt(pooled / cells["count"]))


def in_paper(metric: str, signal: str, layout: str, genes: int) -> str:
    signal = signal.removesuffix(" BY")
    if (signal, layout) not in PAPER or genes not in PAPER_GENES:
        return ""
    return ", ".join(str(values[PAPER_GENES.index(genes)]) for values in PAPER[signal, layout][metric].values())


def wide(table: pd.DataFrame, metric: str, methods: list[str]) -> pd.DataFrame:
    cells = summarise(table, metric, ROW) * 100
    digits = int(metric == "fdp")
    text = cells.apply(
        lambda c: f"{c['mean']:z.{digits}f}" + ("" if np.isnan(c["se"]) else f" ({c['se']:.1f})"), axis=1
    )
    rows = pd.MultiIndex.from_product([table[key].unique() for key in ROW], names=[key.title() for key in ROW])
    rows = rows[rows.isin(text.unstack().index)]
    shown = text.unstack().reindex(rows)[[method for method in methods if method in set(table["method"])]]
    columns = PAPER["low", "strips"].get(metric)
    if columns and FIXED in methods:
        shown[f"Paper: {', '.join(columns)}"] = [in_paper(metric, *row) for row in rows]
    return shown


def check_fdr(table: pd.DataFrame) -> None:
    ours = table[table["method"].str.startswith("MM")]
    cells = summarise(ours, "fdp", [*ROW, "distribution"])
    over = cells[cells["mean"] > FDR + 2 * cells["se"]]
    print(f"\nFDR more than two standard errors above the target: {len(over)} of {len(cells)} settings and methods")
    print(over.round(3).to_string() if len(over) else "")
    print((100 * ours.groupby("method", sort=False)["fdp"].agg(["mean", "sem"])).round(2).to_string())


def check_power(table: pd.DataFrame) -> None:
    """Compare all scales with `beta="auto"` on the data sets that both had."""
    paired = table.pivot_table("power", [*ROW, "distribution", "replicate"], "method", sort=False)
    if {ALL, AUTO} <= set(paired):
        power = paired[[ALL, AUTO]].dropna().groupby(ROW, sort=False).mean()
        print(f"\n### Power of all scales over auto\n\n{(power[ALL] / power[AUTO]).unstack().round(2).to_string()}")


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    low = table[table["signal"] == "low"]
    layouts, sizes = low["layout"].unique(), low["genes"].unique()
    figure = Figure(figsize=(10, 6.8), layout="constrained")
    grid = figure.subplots(3, len(layouts), sharex=True, sharey="row", squeeze=False)
    for row, (metric, label) in zip(grid, {"power": "Power", "fdp": "FDR", "auprc": "AUPRC"}.items(), strict=True):
        cells = summarise(low, metric, ROW).reset_index()
        for axes, layout in zip(row, layouts, strict=True):
            for method, colour in COLOURS.items():
                line = cells[(cells["layout"] == layout) & (cells["method"] == method)]
                if metric != "auprc" or method != "SPARK-X BY":  # it ranks as SPARK-X does
                    axes.errorbar(line["genes"], line["mean"], line["se"], color=colour, marker="o", ms=4, label=method)
            if metric == "fdp":
                axes.axhline(FDR, color="0.3", ls=":", lw=1)
            axes.set(xscale="log", ylim=(-0.03, 1.0))
            axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
            axes.minorticks_off()
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(label)
    for top, bottom, layout in zip(grid[0], grid[-1], layouts, strict=True):
        top.set_title(f"{layout}, low signal")
        bottom.set_xlabel("Genes")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)


def report(results: Results) -> None:
    if not len(results.table):
        return
    table = results.table.sort_values(["replicate", "genes"], kind="stable")
    for metric, title in {"power": "Power", "fdp": "FDR", "auprc": "AUPRC", "ari": "ARI"}.items():
        methods = [method for method in MAIN if metric != "auprc" or method != "SPARK-X BY"]
        print(f"\n### {title}\n\n{markdown(wide(table, metric, methods + REFERENCES * (metric == 'ari')))}")
    for metric, title in {"power": "Power", "fdp": "FDR"}.items():
        print(f"\n### {title} with the other family and distances\n\n{markdown(wide(table, metric, VARIANTS))}")
    check_fdr(table)
    check_power(table)
    draw(table, results.folder / "evidence_simulation.png")
    print(f"\nResults and plot are in {results.folder}")
