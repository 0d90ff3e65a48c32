"""The steps of ``--data-root`` and ``--val-split``: find the datasets, and decide on the reader and paths of each."""
