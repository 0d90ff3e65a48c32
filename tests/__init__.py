"""A regular package, so that it wins over the `tests` that model-index puts in site-packages."""
