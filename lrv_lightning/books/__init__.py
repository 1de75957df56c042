"""Books of contracts as people save them: CSV, TSV, xlsx and Parquet, in and out."""
