"""Files to tables, and tables to `LossData`. Nothing here knows any statistics."""
