"""Using a trained model: predictions, reports by class, ONNX, and starting another run from it."""
