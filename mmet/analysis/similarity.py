"""How alike two runs' features are along their training: the paper's CKA heat map."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from textwrap import fill

import numpy as np
import torch

from mmet.errors import SetupError

from .checkpoints import Checkpoint, SavedRun
from .cka import cka_matrix
from .output import figure, format_table, make_directory, write_csv, write_json
from .runs import name_runs


@dataclass(frozen=True)
class Similarity:
    """``cka[i][j]`` compares the reference's checkpoint i with the other run's checkpoint j."""

    reference: str
    other: str
    reference_checkpoints: list[Checkpoint]
    other_checkpoints: list[Checkpoint]
    samples: int
    cka: list[list[float]]


def compare_runs(reference: SavedRun, other: SavedRun, log: Callable[[str], None] = print) -> Similarity:
    """Compute unbiased linear CKA between the final features of every two checkpoints, on the same images."""
    if _image_names(reference) != _image_names(other):
        raise SetupError(
            f'{reference.work_dir} and {other.work_dir} validate on different images, so their features '
            'cannot be compared. Give both the same ones with --data-root.'
        )
    rows, columns = _features(reference, log), _features(other, log)
    cka = cka_matrix(list(rows.values()), list(columns.values()), unbiased=True)
    first, second = name_runs([reference.work_dir, other.work_dir])
    return Similarity(first, second, list(rows), list(columns), reference.samples, cka)


def _image_names(run: SavedRun) -> list[str]:
    return [os.path.basename(sample.get('img_path', '')) for _, samples in run.batches() for sample in samples]


@torch.no_grad()
def _features(run: SavedRun, log: Callable[[str], None]) -> dict[Checkpoint, torch.Tensor]:
    def final_features(inputs: torch.Tensor) -> torch.Tensor:
        features = run.model.extract_feat(inputs)
        if hasattr(getattr(run.model, 'head', None), 'pre_logits'):
            features = run.model.head.pre_logits(features)
        return features[-1] if isinstance(features, (list, tuple)) else features

    features = {}
    for number, checkpoint in enumerate(run.checkpoints(), 1):
        features[checkpoint] = torch.cat([final_features(inputs) for inputs, _ in run.batches()])
        log(f'[{number}/{len(run.paths)}] {run.work_dir / checkpoint.name}')
    return features


def format_similarity(similarity: Similarity) -> str:
    """Lay out the matrix as a table for the terminal, by compute."""
    header = ['compute', *(f'{checkpoint.compute:.2f}' for checkpoint in similarity.other_checkpoints)]
    rows = [
        [f'{checkpoint.compute:.2f}', *(f'{value:.3f}' for value in values)]
        for checkpoint, values in zip(similarity.reference_checkpoints, similarity.cka)
    ]
    return f'{format_table(header, rows)}\nRows: {similarity.reference}. Columns: {similarity.other}.'


def write_similarity(similarity: Similarity, out_dir: str | Path) -> Path:
    """Write ``cka.png``, ``.json`` and ``.csv`` into ``out_dir``, and return the plot's path."""
    path = make_directory(out_dir) / 'cka.png'
    cka = [[value if math.isfinite(value) else None for value in values] for values in similarity.cka]
    write_json(path.with_suffix('.json'), {**asdict(similarity), 'cka': cka})
    rows = [
        dict(reference_compute=row.compute, other_compute=column.compute, cka=value)
        for row, values in zip(similarity.reference_checkpoints, cka)
        for column, value in zip(similarity.other_checkpoints, values)
    ]
    write_csv(path.with_suffix('.csv'), rows)
    x, y = _cell_edges(similarity.other_checkpoints), _cell_edges(similarity.reference_checkpoints)
    with figure(path, 6, 5) as canvas:
        axes = canvas.subplots()
        cells = axes.pcolormesh(x, y, np.ma.masked_invalid(similarity.cka), cmap='magma')
        canvas.colorbar(cells, label=f'linear CKA on {similarity.samples:,} images')
        axes.axline((0, 0), slope=1, color='white', linewidth=1.5)
        axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), title='Final features; white line: equal compute')
        axes.set_xlabel(fill(f'{similarity.other} (equivalent epochs)', 55))
        axes.set_ylabel(fill(f'{similarity.reference} (equivalent epochs)', 55))
    return path


def _cell_edges(checkpoints: list[Checkpoint]) -> np.ndarray:
    centers = np.array([checkpoint.compute for checkpoint in checkpoints], float)
    if len(centers) == 1:
        return centers * [0.5, 1.5]
    inner = (centers[:-1] + centers[1:]) / 2
    return np.array([max(2 * centers[0] - inner[0], 0), *inner, 2 * centers[-1] - inner[-1]])
