"""Using a trained model: predictions, reports by class, and exports to ONNX and timm."""

from .onnx_export import export_onnx
from .prediction import predict
from .timm_export import export_timm

__all__ = ['export_onnx', 'export_timm', 'predict']
