"""Classify photos: from a folder of labelled images to a model, its report and its predictions."""
