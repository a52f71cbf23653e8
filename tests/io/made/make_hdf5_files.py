"""Write the .gef and .loom files beside this one with the formats' own libraries: gefpy 1.3.3 and loompy 3.0.8.

gefpy's wheels are for Python 3.8. The counts are in chip.gem.gz.
"""

import gzip
import tempfile
from pathlib import Path

import loompy
import numpy as np
import tifffile
from gefpy.bgef_writer_cy import generate_bgef
from gefpy.cgef_writer_cy import generate_cgef

rng = np.random.default_rng(0)
places = sorted({(0, 0, 0), (0, 299, 199), *map(tuple, rng.integers(0, (6, 300, 200), (600, 3)).tolist())})
rows = "".join(f"ENSMUSG{g:011d}\tGene{g}\t{x}\t{y}\t{1 + (g + x) % 3}\n" for g, x, y in places)
header = "#FileFormat=GEMv0.2\n#BinType=Bin\n#BinSize=1\n#Omics=Transcriptomics\n#Stereo-seqChip=SS200000135TL_D1\n"
header += "#OffsetX={}\n#OffsetY={}\ngeneID\tgeneName\tx\ty\tMIDCount\n"
Path("chip.gem.gz").write_bytes(gzip.compress((header.format(1000, 2050) + rows).encode(), mtime=0))
generate_bgef("chip.gem.gz", "chip.gef", n_thread=1, bin_sizes=[1, 50])

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "chip.gem").write_text(header.format(0, 0) + rows)
    generate_bgef(f"{folder}/chip.gem", f"{folder}/chip.gef", n_thread=1, bin_sizes=[1])
    inside = np.arange(300) % 50 < 45
    tifffile.imwrite(f"{folder}/mask.tif", np.outer(inside[:200], inside).astype(np.uint8))
    generate_cgef("chip.cellbin.gef", f"{folder}/chip.gef", f"{folder}/mask.tif", [256, 256])

spots = np.arange(40)
counts = np.outer(np.arange(1, 6), spots + 1) % 7
loompy.create(
    "cells.loom",
    {"": np.log1p(counts).astype(np.float32), "counts": counts.astype(np.uint16)},
    {"Gene": np.array([f"Gene{g}" for g in range(5)]), "Accession": np.array([f"ENSG{g:011d}" for g in range(5)])},
    {
        "CellID": np.array([f"cell{s}" for s in spots]),
        "Region": np.array(["Gefäß", "L1"] * 20),
        "X": 10.0 * (spots % 8),
        "Y": 10.0 * (spots // 8),
        "_X": rng.normal(size=40),
        "_Y": rng.normal(size=40),
        "PCA": rng.normal(size=(40, 4)),
    },
)
