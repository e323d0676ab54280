"""The networks as ONNX files, which run without Python or PyTorch."""
