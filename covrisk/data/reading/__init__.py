"""Files to tables: text, workbooks and Parquet, with numbers and dates as people write them."""
