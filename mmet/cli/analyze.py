"""``mmet analyze``: the frequency study, the CKA heat map, and the picture of the stages."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

from mmet.analysis.checkpoints import SavedRun
from mmet.analysis.frequencies import format_study, study_frequencies, write_study
from mmet.analysis.output import make_directory
from mmet.analysis.similarity import compare_runs, format_similarity, write_similarity
from mmet.analysis.stages import format_views, view_stages, write_views
from mmet.curriculum import Curriculum, make_curriculum
from mmet.engine.checks import explaining_mistakes
from mmet.engine.config.reading import load_config
from mmet.engine.planning.settings import PlanSettings, build_model
from mmet.errors import SetupError

from .options import add_data_arguments

_say = partial(print, flush=True)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    studies = parser.add_subparsers(dest='study', required=True, metavar='STUDY')

    summary = "Accuracy of a run's checkpoints on low-pass and high-pass validation images."
    frequencies = studies.add_parser('frequencies', help=summary, description=summary)
    frequencies.add_argument('work_dir', metavar='WORK_DIR', help='a run with its checkpoints')
    frequencies.add_argument(
        '--radii', type=float, nargs='+', metavar='R', help='in cycles per image (default: 1, 2, 4, ...)'
    )
    frequencies.add_argument('--config', help="the run's config (default: the copy in WORK_DIR)")
    _add_run_arguments(frequencies)
    frequencies.set_defaults(perform=_frequencies)

    summary = "Similarity of the final features of two runs' checkpoints, against compute."
    cka = studies.add_parser('cka', help=summary, description=summary)
    cka.add_argument('reference', metavar='REFERENCE_DIR', help='the run on the vertical axis: the baseline')
    cka.add_argument('work_dir', metavar='WORK_DIR', help='the run on the horizontal axis')
    cka.add_argument('--config', nargs='+', help='one config for both runs, or one each (default: their copies)')
    _add_run_arguments(cka)
    cka.set_defaults(perform=_cka)

    summary = 'An image and its spectrum at each stage: exact crop, Lanczos and plain down-sampling.'
    stages = studies.add_parser('stages', help=summary, description=summary)
    stages.add_argument('image', metavar='IMAGE')
    source = stages.add_mutually_exclusive_group()
    source.add_argument('--sizes', type=int, nargs='+', metavar='B', help='default: 96 160 224')
    source.add_argument('--config', help="take the sizes from this config's curriculum")
    stages.add_argument('--out', default='work_dirs/stages', metavar='DIR', help='default: %(default)s')
    stages.set_defaults(perform=_stages)


def run(args: argparse.Namespace) -> None:
    plot = args.perform(args)
    print(f'Wrote {plot}, with its numbers in {plot.stem}.json and {plot.stem}.csv.')


def _add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_data_arguments(parser)
    add('--samples', type=int, default=5000, metavar='N', help='most validation images (default: %(default)s)')
    add(
        '--checkpoints',
        type=int,
        default=20,
        metavar='N',
        help='most checkpoints a run (default: %(default)s)',
    )
    add('--out', metavar='DIR', help='default: WORK_DIR/analysis')


def _open(args: argparse.Namespace, work_dir: str, config: str | None) -> SavedRun:
    saved = SavedRun(work_dir, config, args.data_root, args.samples, args.checkpoints, args.val_split)
    if len(saved.paths) < min(args.checkpoints, 4):
        _say(
            f'{work_dir} kept only {len(saved.paths)} of its checkpoints. To follow a whole run, train with '
            '--cfg-options default_hooks.checkpoint.max_keep_ckpts=-1.'
        )
    return saved


def _out_dir(args: argparse.Namespace) -> Path:
    return make_directory(args.out or Path(args.work_dir, 'analysis'))


def _frequencies(args: argparse.Namespace) -> Path:
    saved, out_dir = _open(args, args.work_dir, args.config), _out_dir(args)
    with explaining_mistakes(saved.cfg):
        study = study_frequencies(saved, args.radii, _say)
    print(format_study(study))
    return write_study(study, out_dir)


def _cka(args: argparse.Namespace) -> Path:
    configs = args.config or [None]
    if len(configs) > 2:
        raise SetupError(f'--config takes one config for both runs, or one for each; got {len(configs)}.')
    runs = _open(args, args.reference, configs[0]), _open(args, args.work_dir, configs[-1])
    out_dir = _out_dir(args)
    with explaining_mistakes(runs[1].cfg):
        similarity = compare_runs(*runs, _say)
    print(format_similarity(similarity))
    return write_similarity(similarity, out_dir)


def _stages(args: argparse.Namespace) -> Path:
    curriculum = _curriculum(args.config)
    views = view_stages(args.image, args.sizes or curriculum.sizes, curriculum.shape)
    print(format_views(views))
    return write_views(views, args.out)


def _curriculum(config: str | None) -> Curriculum:
    if config is None:
        return make_curriculum('et++')
    cfg = load_config(config)
    with explaining_mistakes(cfg):
        return PlanSettings.from_config(cfg).make_curriculum(build_model(cfg))
