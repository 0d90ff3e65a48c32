"""Using a trained model: predictions, reports by class, ONNX, and starting another run from it."""

from .onnx_export import export_onnx
from .prediction import predict

__all__ = ['export_onnx', 'predict']
