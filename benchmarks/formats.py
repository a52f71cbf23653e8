"""Measure the memory and time that a 1 GB Seurat file and a large GEF file take to open. Needs Linux, R and Seurat."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

MADE = Path(__file__).parents[1] / "tests" / "io" / "made"

# An analysed imaging object: counts, normalised and scaled values, and each cell's centre and outline.
SEURAT = """
suppressMessages(library(SeuratObject))
cells <- paste0("cell", 1:100000); genes <- paste0("Gene", 1:20000); each <- 1000L; n <- each * length(cells)
counts <- new("dgCMatrix", i = (seq_len(each) - 1L) * 20L + sample.int(20L, n, TRUE) - 1L, x = 1 + rpois(n, 0.7),
              p = 0:length(cells) * each, Dim = c(length(genes), length(cells)), Dimnames = list(genes, cells))
object <- CreateSeuratObject(counts[1:5, 1:5])
object@assays$RNA@counts <- counts
counts@x <- log1p(counts@x * rep(runif(length(cells)), each = each))
object@assays$RNA@data <- counts
object@assays$RNA@scale.data <- matrix(rnorm(500 * length(cells)), 500)
object@meta.data <- data.frame(row.names = cells)
outline <- CreateSegmentation(data.frame(x = cos(1:12 / 2), y = sin(1:12 / 2), cell = "a"))
centres <- CreateCentroids(data.frame(x = runif(length(cells)), y = runif(length(cells)), cell = cells))
object@images$fov <- CreateFOV(list(centroids = centres), assay = "RNA")
outline@polygons <- setNames(rep(outline@polygons, length(cells)), cells)
object@images$fov@boundaries$segmentation <- outline
file <- gzfile(commandArgs(TRUE)[1], "wb", compression = 1); saveRDS(object, file); close(file)
"""

MEASURE = """
import pathlib, resource, sys, time
import napari_mmtest as mm
path = pathlib.Path(sys.argv[1])
X = mm.read(path).X
matrix, peak = X.data.nbytes + X.indices.nbytes, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
sizes = " | ".join(f"{size / 1e9:.2f}" for size in (path.stat().st_size, matrix, peak, 4 * matrix + 1e9))
print(f"| {path.name} | {X.shape[0]:,} × {X.shape[1]:,} | {sizes} | {time.process_time():.0f} |")
"""


def write_gef(path: Path, genes: int = 20_000, each: int = 5_000, side: int = 15_000) -> None:
    random = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        rows = [(f"Gene{gene}", gene * each, each) for gene in range(genes)]
        file["geneExp/bin1/gene"] = np.array(rows, [("gene", "S64"), ("offset", "u4"), ("count", "u4")])
        block = np.ones(100 * each, [("x", "i4"), ("y", "i4"), ("count", "u1")])
        entries = file.create_dataset("geneExp/bin1/expression", (genes * each,), block.dtype)
        for start in range(0, len(entries), len(block)):
            block["x"], block["y"] = random.integers(side, size=(2, len(block)))
            entries[start : start + len(block)] = block


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="read one of the tests' small files instead")
    parser.add_argument("--folder", type=Path, help="where to keep the large files between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        paths = [MADE / "seurat4_imaging.rda"]
        if not arguments.quick:
            paths = [(arguments.folder or Path(temporary)) / name for name in ("seurat.rds", "chip.gef")]
            if not paths[0].exists():
                subprocess.run(["Rscript", "-", paths[0]], input=SEURAT, text=True, check=True)
            if not paths[1].exists():
                write_gef(paths[1])
        print("| file | spots × genes | file, GB | matrix, GB | peak, GB | allowed, GB | CPU, s |\n" + "|---" * 7 + "|")
        for path in paths:
            sys.stdout.flush()
            subprocess.run([sys.executable, "-c", MEASURE, path], check=True)


if __name__ == "__main__":
    main()
