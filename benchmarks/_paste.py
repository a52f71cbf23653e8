"""Run PASTE on one stack. It has an interpreter of its own, because it needs older libraries than the project."""

import sys
import time

import anndata as ad
import numpy as np
import paste

if __name__ == "__main__":
    given = np.load(sys.argv[1])
    members = [np.flatnonzero(given["slices"] == code) for code in np.unique(given["slices"])]
    values, xy = given["values"], given["xy"]
    stack = [ad.AnnData(values[rows], obsm={"spatial": xy[rows]}) for rows in members]
    start = time.process_time()
    plans = [paste.pairwise_align(stack[k], stack[k + 1]) for k in range(len(stack) - 1)]
    placed = np.empty_like(xy)
    for rows, moved in zip(members, paste.stack_slices_pairwise(stack, plans), strict=True):
        placed[rows] = moved.obsm["spatial"]
    np.savez(sys.argv[2], xy=placed, seconds=time.process_time() - start)
