"""The weights of a PyTorch module."""

from __future__ import annotations

import copy
import io
import warnings
import zlib
from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch.optim.swa_utils import AveragedModel

from .._common.callers import private
from .average import SHARDED, WHOLE, already_averaged
from .torch_ranks import is_first_rank
from .weights import Entry, Network

N_SAMPLED = 4096  # elements of a sampled checksum
MANY_SPARSE_WEIGHTS = 10**6
SPARSE_STEPS_PER_UPDATE = 201
SHARD = ", shard "


class TorchNetwork(Network):
    def __init__(self, module: torch.nn.Module) -> None:
        self._module = module
        for part in module.modules():
            if hasattr(part, "unshard") and hasattr(part, "reshard"):  # a forward may have left it whole
                part.reshard()  # type: ignore[operator]

    @staticmethod
    def to_bytes(values: dict[str, Any]) -> bytes:
        buffer = io.BytesIO()
        torch.save(values, buffer)
        return buffer.getvalue()

    @staticmethod
    def from_bytes(data: bytes) -> dict[str, Any]:
        return torch.load(io.BytesIO(data), weights_only=True)  # type: ignore[no-any-return]

    @staticmethod
    def may_print() -> bool:
        return is_first_rank()

    @contextmanager
    def evaluating(self) -> Iterator[torch.nn.Module]:
        modes = {part: part.training for part in self._module.modules()}
        # A signal may switch to training mode itself, as for dropout.
        norms = [part for part in modes if getattr(part, "track_running_stats", False)]
        statistics = [(buffer, buffer.clone()) for norm in norms for buffer in norm.buffers(recurse=False)]
        self._module.eval()
        try:
            with torch.no_grad():
                yield self._module
        finally:
            for buffer, before in statistics:
                buffer.data.copy_(before)
            for part, is_training in modes.items():
                if part.training != is_training:
                    part.train(is_training)

    def entries(self) -> dict[str, Entry]:
        """Buffers always count as trained, since that is how batch statistics change."""
        return {
            _key(name, value): Entry(
                value, not _is_frozen(value), getattr(value, "nbytes", 0) if _is_frozen(value) else 0
            )
            for name, value in self._module.state_dict(keep_vars=True).items()
            if not torch.nn.parameter.is_lazy(value)
        }

    def n_trained(self) -> int:
        return sum(parameter.requires_grad for parameter in self._module.parameters())

    def checksum(self, value: Any) -> int:
        value = _local(value)
        if not _is_dense(value):
            return WHOLE
        return WHOLE + zlib.crc32(value.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy())

    def sampled_checksum(self, value: Any) -> int:
        value = _local(value)
        if not _is_dense(value) or not value.numel():
            return 0
        n_places = min(value.numel(), N_SAMPLED)
        places = torch.linspace(0, value.numel() - 1, n_places, dtype=torch.float64).long()
        sample = value.detach().reshape(-1)[places.to(value.device)].cpu()
        return zlib.crc32(sample.view(torch.uint8).numpy().tobytes())

    def shape(self, value: Any) -> tuple[int, ...]:
        return super().shape(_local(value))

    def steps_per_update(self) -> int:
        """A step of a sparse table writes a few of its rows, and an update of the average all of them."""
        tables = [part for part in self._module.modules() if getattr(part, "sparse", False) is True]
        n_sparse = sum(
            weight.numel() for table in tables for weight in table.parameters() if weight.requires_grad
        )
        return SPARSE_STEPS_PER_UPDATE if n_sparse > MANY_SPARSE_WEIGHTS else super().steps_per_update()

    @contextmanager
    def unmerged(self) -> Iterator[None]:
        """Some layers, as in loralib, merge their weights on ``eval()`` and part them on ``train()``."""
        modes = {part: part.training for part in self._module.modules()}
        switched = [
            part
            for part in modes
            if not part.training and type(part).train is not torch.nn.Module.train and list(part.parameters())
        ]
        for part in switched:
            part.train()
        try:
            yield
        finally:
            torch.clear_autocast_cache()  # or an open autocast block goes on with the old weights
            for part in switched:
                part.train(False)
            for part, is_training in modes.items() if switched else ():
                part.training = is_training

    def check_owner(self, names: Collection[str]) -> None:
        own = _shard_tag()
        if foreign := next((name for name in names if SHARD in name and not name.endswith(own)), None):
            raise ValueError(
                f"the state that was loaded holds {foreign!r}, which is not this rank's shard; with a "
                "sharded model, each rank must save and load its own state_dict()"
            )

    def copy(self, values: Mapping[str, Any]) -> dict[str, Any]:
        copies: dict[Any, Any] = {}  # tied weights are copied once
        result = {}
        for name, given in values.items():
            value = _local(given)
            key = (
                (value.device, value.data_ptr(), value.shape, value.stride(), value.dtype)
                if _is_dense(value)
                else name
            )
            if key not in copies:
                is_tensor = isinstance(value, torch.Tensor)
                copies[key] = value.detach().to("cpu", copy=True) if is_tensor else copy.deepcopy(value)
            result[name] = copies[key]
        return result

    def adapt(self, values: Mapping[str, Any], entries: Mapping[str, Entry]) -> dict[str, Any]:
        """Pruning keeps a weight as "_orig" and "_mask", and joins the two when it is made permanent."""
        result = {_plain(name): value for name, value in values.items()}
        for base in {name.removesuffix("_mask") for name in (*result, *entries) if name.endswith("_mask")}:
            orig, mask = f"{base}_orig", f"{base}_mask"
            if orig in result and base in entries:
                result[base] = result.pop(orig) * result.pop(mask)
            elif base in result and orig in entries:
                result[orig] = result[base]
                result[mask] = torch.ones_like(result.pop(base))
        return result

    def assign(self, values: Mapping[str, Any]) -> None:
        present = self._module.state_dict()
        weights: Any = OrderedDict()
        for name, weight in present.items():
            key = _key(name, weight)
            if key in values and _is_shard(weight):
                self.put(weight, values[key])
            elif key in values:
                weights[name] = values[key]
        weights._metadata = getattr(present, "_metadata", None)  # the versions of the modules
        self._module.load_state_dict(weights, strict=False)

    def to_average(self, known: Collection[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, weight in self._module.named_parameters():
            if (weight.requires_grad or _key(name, weight) in known) and not torch.nn.parameter.is_lazy(
                weight
            ):
                found[_key(name, weight)] = weight
        for name, buffer in self._module.named_buffers():
            if _plain(name) in known or self._is_statistic(name, buffer):
                found[_plain(name)] = buffer
        return found

    def _is_statistic(self, name: str, buffer: Any) -> bool:
        """Masks and caches are not: they are exact, may hold infinities, or are left out of a saved model."""
        if torch.nn.parameter.is_lazy(buffer) or not _is_dense(buffer) or not buffer.is_floating_point():
            return False
        path, _, leaf = name.rpartition(".")
        if leaf.endswith("mask") or leaf in self._unsaved_buffers(path):
            return False
        return bool(buffer.isfinite().all())

    def _unsaved_buffers(self, path: str) -> Collection[str]:
        part = self._module.get_submodule(path)
        return private(part, "_non_persistent_buffers_set", (), "caches are averaged like statistics")  # type: ignore[no-any-return]

    def is_trained(self, weight: Any) -> bool:
        return isinstance(weight, torch.nn.Parameter)

    def has_full_precision(self, weight: Any) -> bool:
        return bool(weight.dtype == _averaging_dtype(weight))

    # What is made in inference mode could not be updated outside it.

    def clone(self, weight: Any) -> Any:
        with torch.inference_mode(False):
            return _local(weight).detach().clone()

    def like(self, value: Any, weight: Any) -> Any:
        if value.device == weight.device and value.dtype == _averaging_dtype(weight):
            return value
        with torch.inference_mode(False):
            return value.to(weight.device, _averaging_dtype(weight))

    def put(self, weight: Any, value: Any) -> None:
        _local(weight).data.copy_(value)

    def blend(self, values: list[Any], weights: list[Any], share: float) -> list[Any]:
        weights = list(map(_local, weights))
        with torch.no_grad():
            alike = [(value, weight) for value, weight in zip(values, weights) if value.dtype == weight.dtype]
            if alike:
                torch._foreach_lerp_([value for value, _ in alike], [weight for _, weight in alike], share)
            for value, weight in zip(values, weights):
                if value.dtype != weight.dtype:  # one at a time, so that no second float32 copy is made
                    value.lerp_(weight.to(value.dtype), share)
        return values

    def export(self, value: Any) -> Any:
        return _local(value).detach()

    def refuse_to_average(self, optimizers: Iterable[Any]) -> None:
        """Raise if this network cannot have an average of ours."""
        if any(isinstance(part, AveragedModel) for part in self._module.modules()):
            raise already_averaged("The model holds an AveragedModel")
        if any(hasattr(bare(optimizer), "eval") for optimizer in optimizers):
            raise already_averaged("A schedule-free optimizer averages the weights")
        if any(map(_is_flattened, self._module.parameters())):
            raise ValueError(SHARDED)

    def warn_of_loss(self, values: Mapping[str, Any]) -> None:
        entries = self.entries()
        if any(_is_less_pruned(name, value, _local(entries[name].value)) for name, value in values.items()):
            warnings.warn(
                "the best weights date from before some of the pruning, which restoring them undoes; to keep "
                "it, pass restore_best=False, or a warmup= that lasts until the pruning is done",
                stacklevel=2,
            )


def _plain(name: str) -> str:
    """A name without the wrapper that torch.compile adds."""
    return name.replace("_orig_mod.", "")


def bare(optimizer: Any) -> Any:
    """The optimizer inside the wrappers of accelerate and Lightning."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer


def _averaging_dtype(weight: Any) -> torch.dtype:
    return torch.promote_types(weight.dtype, torch.float32)


def _is_flattened(weight: Any) -> bool:
    """By the first form of FSDP, or by DeepSpeed."""
    return any(hasattr(weight, sign) for sign in ("_is_flat_param", "_fsdp_flattened", "ds_id"))


def _is_shard(value: Any) -> bool:
    """Whether it is a DTensor, of which each rank holds a part."""
    return hasattr(value, "device_mesh")


def _local(value: Any) -> Any:
    return value.detach().to_local() if _is_shard(value) else value


def _shard_tag() -> str:
    is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return (
        f"{SHARD}{torch.distributed.get_rank()} of {torch.distributed.get_world_size()}"
        if is_distributed
        else SHARD
    )


def _key(name: str, value: Any) -> str:
    """The name under which a weight is kept. That of a shard says whose it is."""
    return _plain(name) + (_shard_tag() if _is_shard(value) else "")


def _is_frozen(value: Any) -> bool:
    return isinstance(value, torch.nn.Parameter) and not value.requires_grad and _is_dense(_local(value))


def _is_dense(value: Any) -> bool:
    """Whether it is an ordinary tensor: not sparse, quantized, sharded or a mere placeholder."""
    ordinary = isinstance(value, torch.nn.Parameter) or type(value) is torch.Tensor
    return (
        ordinary
        and value.layout is torch.strided
        and not (value.is_quantized or value.is_meta or hasattr(value, "device_mesh"))
    )


def _is_less_pruned(name: str, kept: Any, present: Any) -> bool:
    if not name.endswith(("weight", "weight_mask")) or not _is_dense(kept) or not kept.is_floating_point():
        return False
    return int(torch.count_nonzero(kept)) - int(torch.count_nonzero(present)) > kept.numel() / 100
