"""A CUDA device that is only pretended: its tensors hold real values, on the host.

Every branch of a router runs on it, and transfers are counted. It changes `torch.cuda` for good and
leans on private parts of torch, so import it only in a process of its own.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("cuda:0")
aten = torch.ops.aten
# Real CUDA takes host tensors here too, and uploads them.
ACCEPT_HOST = {"copy_", "index", "index_put", "index_put_", "_index_put_impl_"}
# By torch's source, these wait for the device: to learn a size, to report an error, or in MAGMA.
WAIT = {
    "nonzero", "masked_select", "unique_dim", "_unique2", "bincount", "repeat_interleave", "equal",
    "_linalg_check_errors", "_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_lstsq",
    "_linalg_solve_ex", "linalg_lu_factor_ex", "cholesky_solve", "cholesky_inverse",
}  # fmt: skip
PRODUCTS = {aten.mm.default, aten.bmm.default, aten.addmm.default}


def as_tf32(x):
    """Rounded to 10 bits of mantissa."""
    if x.dtype == torch.cfloat:
        return torch.view_as_complex(as_tf32(torch.view_as_real(x.resolve_conj())))
    if x.dtype != torch.float:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float)


def mapped(function, x):
    """Applied to each tensor. `tree_map` would take most of the time."""
    if isinstance(x, torch.Tensor):
        return function(x)
    return type(x)([mapped(function, part) for part in x]) if isinstance(x, list | tuple) else x


def install():
    torch.cuda._lazy_init = lambda: None
    torch.cuda.mem_get_info = lambda device: (8 << 30, 8 << 30)
    torch.cuda.memory_allocated = torch.cuda.memory_reserved = lambda device: 0
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch._C._ensureCUDADeviceGuardSet()
    torch._C._set_only_lift_cpu_tensors(True)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = cls._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        if values.is_conj() or values.is_neg():
            torch._C._set_conj(tensor, values.is_conj())
            torch._C._set_neg(tensor, values.is_neg())
        tensor.held = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("use the pretended device inside a Traffic block")


class Traffic(TorchDispatchMode):
    """Runs the operations, refuses those that mix devices, and counts transfers."""

    def __init__(self):
        super().__init__()
        self.counts, self.operations, self.waits = Counter(), 0, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        there, on_host = [], []

        def unwrapped(x):
            (there if type(x) is OnDevice else on_host).append(x)
            return getattr(x, "held", x)

        args = mapped(unwrapped, args)
        kwargs = {name: mapped(unwrapped, x) for name, x in (kwargs or {}).items()}
        ends_there = kwargs["device"].type == "cuda" if kwargs.get("device") else bool(there)
        if there and any(x.ndim for x in on_host):
            if operation.overloadpacket.__name__ not in ACCEPT_HOST:
                raise RuntimeError(f"{operation} was given tensors on two devices")
            self.counts["uploads"] += 1
        if operation is aten._to_copy.default and ends_there != bool(there):
            self.counts["uploads" if ends_there else "reads"] += 1
            self.waits += ends_there and not kwargs.get("non_blocking")
        self.waits += bool(there) and operation.overloadpacket.__name__ in WAIT
        self.counts["reads"] += bool(there) and operation is aten._local_scalar_dense.default
        self.operations += ends_there and not operation.is_view
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        if there and operation in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = mapped(as_tf32, args)
        keys, include = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
        with include(keys.Conjugate, False), include(keys.Negative, False):
            result = operation(*args, **kwargs)
        if not ends_there:
            return result
        written = {id(x.held): x for x in there} if operation._schema.is_mutable else {}
        return mapped(lambda x: written[id(x)] if id(x) in written else OnDevice(x), result)
