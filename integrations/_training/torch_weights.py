"""The weights of a PyTorch module."""

from __future__ import annotations

import copy
import warnings
import zlib
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch

from .weights import Entry, Network

SAMPLE = 4096  # elements in a fingerprint


class TorchNetwork(Network):
    def __init__(self, module: torch.nn.Module) -> None:
        self._module = module

    def entries(self) -> dict[str, Entry]:
        """Buffers always count as trained, since that is how batch statistics change."""
        return {
            _plain(name): Entry(
                value, not _is_frozen(value), getattr(value, "nbytes", 0) if _is_frozen(value) else 0
            )
            for name, value in self._module.state_dict(keep_vars=True).items()
            if not torch.nn.parameter.is_lazy(value)
        }

    def n_trained(self) -> int:
        return sum(parameter.requires_grad for parameter in self._module.parameters())

    def mark(self, value: Any) -> int:
        if not _is_dense(value) or not value.numel():
            return 0
        places = torch.linspace(0, value.numel() - 1, min(value.numel(), SAMPLE), dtype=torch.float64).long()
        sample = value.detach().reshape(-1)[places.to(value.device)].cpu()
        return zlib.crc32(sample.view(torch.uint8).numpy().tobytes())

    def copy(self, values: Mapping[str, Any]) -> dict[str, Any]:
        copies: dict[Any, Any] = {}  # tied weights are copied once
        result = {}
        for name, value in values.items():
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
                result[orig], result[mask] = result[base], torch.ones_like(result.pop(base))
        return result

    def assign(self, values: Mapping[str, Any]) -> None:
        present = self._module.state_dict()
        weights: Any = OrderedDict((name, values[_plain(name)]) for name in present if _plain(name) in values)
        weights._metadata = getattr(present, "_metadata", None)  # the versions of the modules
        self._module.load_state_dict(weights, strict=False)

    def warn_of_loss(self, values: Mapping[str, Any]) -> None:
        entries = self.entries()
        if any(_is_less_pruned(name, value, entries[name].value) for name, value in values.items()):
            warnings.warn(
                "the best weights date from before some of the pruning, which restoring them undoes; to keep "
                "it, pass restore_best=False, or a warmup= that lasts until the pruning is done",
                stacklevel=2,
            )


def _plain(name: str) -> str:
    """A name without the wrapper that torch.compile adds."""
    return name.replace("_orig_mod.", "")


def _is_frozen(value: Any) -> bool:
    return isinstance(value, torch.nn.Parameter) and not value.requires_grad and _is_dense(value)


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
