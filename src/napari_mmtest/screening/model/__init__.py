"""The statistics: variance families, the mixture fit, knockoffs and q-values."""
