"""A simulated GPU, on which whole runs show where they mix devices and where they wait.

Its tensors are the CPU's, with a label on their storage. They give `cuda:0` as their device, and
fail where CUDA's would: beside a tensor of the host, or on their way to NumPy.
"""

import traceback
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from torch import Tensor
from torch._C import _functorch
from torch.nn.utils import clip_grad
from torch.overrides import TorchFunctionMode
from torch.utils._device import DeviceContext, _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lrv_lightning.compiler.backends import backend
from lrv_lightning.compiler.backends.cuda import card
from tests.gpu.host_card import HostCard

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"}
WAITING |= {"_unique2", "unique_dim", "is_nonzero", "item"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def storage(x):
    while _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
    return x.untyped_storage()


def is_on_gpu(x):
    with torch._C.DisableTorchFunction():
        return getattr(storage(x), "is_on_gpu", False)


def tensors(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


def labelled(result, label):
    with torch._C.DisableTorchFunction():
        for x in tensors(result):
            storage(x).is_on_gpu = label
    return result


class Operators(TorchDispatchMode):
    """A result lies where its operands do. `waits` has the line of each wait for the device."""

    def __init__(self):
        super().__init__()
        self.waits, self.downloaded = [], 0

    def wait(self):
        ours = [x for x in traceback.extract_stack() if "lrv_lightning/" in x.filename]
        self.waits.append(f"{ours[-1].filename}:{ours[-1].lineno}" if ours else "")

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        operands, name = tensors((args, kwargs)), func.overloadpacket.__name__
        if not any(map(is_on_gpu, operands)):
            return func(*args, **kwargs)
        of_host = [x for x in operands if not is_on_gpu(x) and x.ndim]
        if name == "copy_":
            if of_host:
                self.wait()
            return func(*args, **kwargs)
        if name in INDEXING and is_on_gpu(args[0]):
            indices = tensors(args[1])
            if any(x.dtype == torch.bool or not is_on_gpu(x) for x in indices):
                self.wait()
            of_host = [x for x in of_host if not any(x is index for index in indices)]
        if of_host or (func._schema.is_mutable and not is_on_gpu(operands[0])):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        if name in WAITING:
            self.wait()
        return labelled(func(*args, **kwargs), True)


class Moved(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x, to_gpu):
        return labelled(x.clone(), to_gpu)

    @staticmethod
    def setup_context(ctx, inputs, _):
        ctx.to_gpu = inputs[1]

    @staticmethod
    def backward(ctx, slope):
        return Moved.apply(slope, not ctx.to_gpu), None


class Functions(TorchFunctionMode):
    """Answers for a tensor's device, and makes the copies between the two."""

    def __init__(self, operators):
        super().__init__()
        self.operators, self.addresses, self.default = operators, {}, None

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        name = func.__self__.__name__ if name == "__get__" else name
        first = args[0] if args and isinstance(args[0], Tensor) else None
        is_there = first is not None and is_on_gpu(first)
        if name in ("device", "is_cuda", "is_cpu") and is_there:
            return {"device": GPU, "is_cuda": True, "is_cpu": False}[name]
        if name == "data_ptr":
            self.addresses[func(first)] = is_there
        if name in ("numpy", "__array__") and is_there and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in ("tolist", "numpy") and is_there:
            self.operators.wait()
            self.operators.downloaded += first.numel()
        if name == "pin_memory":
            return first
        if name in ("cpu", "cuda"):
            return self.moved(first, name == "cuda")
        if name == "to":
            return self.to(*args, **kwargs)
        if name == "as_tensor" and first is not None:
            return self.to(first, kwargs.get("device"), dtype=kwargs.get("dtype"))
        return self.made(func, name, is_there, args, kwargs)

    def made(self, func, name, is_there, args, kwargs):
        device = kwargs.get("device")
        if device is None and func in _device_constructors():
            device = self.default
        if device is None and name == "new_tensor" and is_there:
            device = GPU
        if device is not None:
            is_there, kwargs["device"] = torch.device(device).type == "cuda", CPU
        if (generator := kwargs.get("generator")) and (generator.device == GPU) != is_there:
            raise RuntimeError(f"{name} expected a generator of the tensor's device")
        result = func(*args, **kwargs)
        if device is None:
            return result
        if is_there and name in ("tensor", "as_tensor", "new_tensor"):
            self.operators.wait()
            copy = result.detach().clone()  # under `vmap`, even requires_grad_(False) is refused
            result = copy.requires_grad_() if result.requires_grad else copy
        return labelled(result, is_there)

    def to(self, x, *args, non_blocking=False, **kwargs):
        given, to_gpu, dtype = [*args, *kwargs.values()], is_on_gpu(x), x.dtype
        for option in given:
            if isinstance(option, Tensor):
                to_gpu, dtype = is_on_gpu(option), option.dtype
            elif isinstance(option, torch.device | str):
                to_gpu = torch.device(option).type == "cuda"
            elif isinstance(option, torch.dtype):
                dtype = option
        return self.moved(x, to_gpu, non_blocking).to(dtype, copy=kwargs.get("copy", False))

    def moved(self, x, to_gpu, non_blocking=False):
        if is_on_gpu(x) == to_gpu:
            return x
        if not non_blocking:
            self.operators.wait()
        self.operators.downloaded += 0 if to_gpu else x.numel()
        return Moved.apply(x, to_gpu)

    def require_on_gpu(self, addresses):
        assert all(self.addresses[x] for x in addresses if x), "a kernel got the host's memory"


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.named = torch.device(device)
        return generator

    device = property(lambda self: self.named)


@contextmanager
def simulated_gpu():
    """Yields the record of its `waits`, and of the numbers that were `downloaded`."""
    operators = Operators()
    functions = Functions(operators)
    operators.card = HostCard(GPU, functions.require_on_gpu)
    run_backward = torch.autograd._engine_run_backward
    group = clip_grad._group_tensors_by_device_and_dtype

    def backward(*args, **kwargs):
        with functions:
            return run_backward(*args, **kwargs)

    def grouped(*args):  # PyTorch's own reads the true device
        return {(GPU, dtype): x for (_, dtype), x in group(*args).items()}

    with pytest.MonkeyPatch.context() as patch, ExitStack() as modes:
        patch.setattr(card, "card_of", lambda _: operators.card)
        patch.setattr(clip_grad, "_group_tensors_by_device_and_dtype", grouped)
        patch.setattr(torch, "Generator", Generator)
        patch.setattr(torch.autograd, "_engine_run_backward", backward)
        patch.setattr(DeviceContext, "__enter__", lambda x: setattr(functions, "default", x.device))
        patch.setattr(DeviceContext, "__exit__", lambda *_: setattr(functions, "default", None))
        properties = SimpleNamespace(total_memory=80 << 30)
        answers = {"is_available": True, "device_count": 1, "get_device_name": "simulated GPU"}
        answers |= {"get_device_properties": properties, "get_rng_state_all": []}
        for name, answer in (
            answers | {"set_rng_state_all": None, "is_current_stream_capturing": False}
        ).items():
            patch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
        for name in ("setup_device", "setup", "teardown"):
            patch.setattr(CUDAAccelerator, name, lambda *_: None)
        modes.enter_context(operators)
        modes.enter_context(functions)
        modes.callback(backend._fault_of.cache_clear)
        backend._fault_of.cache_clear()
        patch.setattr(backend, "_faults_told", [])
        yield operators
