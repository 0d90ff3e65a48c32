"""The exact low-frequency crop of a batch, beside the same crop written with `torch.fft`."""

from __future__ import annotations

from collections.abc import Callable

import torch

from mmet.functional import low_freq_crop

from ._timing import compare, interleave, make_parser, positive_int, report


def fft_crop(images: torch.Tensor, size: int) -> torch.Tensor:
    """Eq. 1 through a 2-D FFT. It picks the frequencies by index, which is cheaper than an `fftshift`."""
    kept = torch.fft.ifftshift(torch.arange(size, device=images.device) - size // 2)
    spectrum = torch.fft.fft2(images, norm='forward')[..., kept[:, None], kept]
    return torch.fft.ifft2(spectrum, norm='forward').real


def main() -> None:
    parser = make_parser(__doc__, 'low_freq_crop', rounds=15)
    parser.add_argument('--batch', type=positive_int, default=64)
    parser.add_argument('--size', type=positive_int, default=96)
    parser.add_argument('--final-size', type=positive_int, default=224)
    args = parser.parse_args()
    if args.size >= args.final_size:
        parser.error('--size must be below --final-size')
    torch.manual_seed(0)
    images = torch.randn(args.batch, 3, args.final_size, args.final_size, device=args.device)
    repeats = 2 if args.device == 'cpu' else 100

    def case(crop: Callable[[torch.Tensor, int], torch.Tensor]) -> Callable[[], int]:
        return lambda: sum(len(crop(images, args.size)) for _ in range(repeats))

    seconds = interleave({'torch.fft': case(fft_crop), 'low_freq_crop': case(low_freq_crop)}, args)
    error = float((low_freq_crop(images, args.size) - fft_crop(images.double(), args.size)).abs().max())
    standard = (args.device, args.batch, args.size, args.final_size) == ('cpu', 64, 96, 224)
    rows = [compare(seconds, name, 'torch.fft', 3 if standard and name != 'torch.fft' else None) for name in seconds]
    title = f'Low-frequency crop of {tuple(images.shape)} to {args.size}; largest error {error:.1e}'
    report(title, rows, args, largest_error=error, seconds_per_image=seconds)


if __name__ == '__main__':
    main()
