"""Text tables, workbooks and Parquet: from bytes to cells, the roles of columns, and matching rows to spots."""
