"""The back end of NVIDIA GPUs: C from our one writer, compiled at run time by NVRTC."""
