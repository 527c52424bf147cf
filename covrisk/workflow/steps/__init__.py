"""The steps, grouped by question. `workflow.config` lists them."""
