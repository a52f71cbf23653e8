"""Run SOMDE on one data set. It has an interpreter of its own, because it needs older libraries than the project."""

import sys

import numpy as np
import pandas as pd
from somde import SomNode

SPOTS_PER_NODE = 5  # at 20 its normalisation returns NaN for most genes of these data

if __name__ == "__main__":
    given = np.load(sys.argv[1])
    values = given["values"]
    node = SomNode(given["xy"].astype(np.float32), SPOTS_PER_NODE)
    node.mtx(pd.DataFrame(values.T))
    node.norm()
    result = node.run()[0].drop_duplicates("g").set_index("g").reindex(range(values.shape[1]))
    np.savez(sys.argv[2], score=result["LLR"].to_numpy(float), pvalue=result["pval"].to_numpy(float))
