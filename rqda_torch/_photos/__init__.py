"""From labelled photos to a fitted model and its report. `pipeline.fit` lists the steps."""
