"""The tensors of a head's `state_dict`: copies, which tell tools that a fit is not a set of weights.

The shapes of a fit change from one to the next, and a mixture of two fits is no fit. Tools that average
state dicts or load into them in place assume otherwise.
"""

from collections.abc import Callable
from multiprocessing.context import get_spawning_popen
from typing import Any

import torch
from torch import Tensor

from rqda_torch._core.notices import warn
from rqda_torch.exceptions import FallbackWarning

ADVICE = (
    "A head cannot be averaged, or copied entry by entry. Average the other weights, then refit the head on "
    "the features of the averaged model. To copy a head, use load_state_dict"
)
_BLENDS = frozenset({"copy_", "lerp_", "_foreach_copy_", "_foreach_lerp_", "_foreach_add_"})
_MOVES = frozenset({"to", "cpu", "cuda", "clone", "detach", "contiguous"})


class Snapshot(Tensor):
    """A copy of one saved entry. It is pickled, and so saved, as a plain tensor."""

    @classmethod
    def of(cls, tensor: Tensor) -> "Snapshot":
        if tensor.numel() or tensor.is_meta:
            return tensor.clone().as_subclass(cls)
        # Torch gives every empty tensor the same address, and accelerate saves one of them as tied weights.
        return torch.from_numpy(tensor.cpu().numpy().copy()).as_subclass(cls)

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _BLENDS and len(args) > 1 and _holds_snapshot(args[0]) and _holds_snapshot(args[1]):
            warn(FallbackWarning(f"the head was left as it was. {ADVICE}"))
            if isinstance(args[0], Tensor):
                return args[0]
            others = [pair for pair in zip(*args[:2], strict=True) if not isinstance(pair[0], cls)]
            if not others:
                return args[0]
            args = [old for old, _ in others], [new for _, new in others], *args[2:]
        try:
            with torch._C.DisableTorchFunctionSubclass():
                result = func(*args, **(kwargs or {}))
                is_moved = name in _MOVES and isinstance(args[0], cls) and not isinstance(result, cls)
                return result.as_subclass(cls) if is_moved else result
        except RuntimeError as error:
            raise RuntimeError(f"{error}. This tensor is part of a head's fit. {ADVICE}") from None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return outlive_spawn(self.as_subclass(Tensor)).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        """`torch.distributed.checkpoint` then saves it as an object, which loads whatever its shape."""
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(MetadataIndex(name), WriteItemType.BYTE_IO)]


def _holds_snapshot(value: Any) -> bool:
    return any(
        isinstance(element, Snapshot) for element in (value if isinstance(value, list | tuple) else [value])
    )


def outlive_spawn(state: Any) -> Any:
    """Keep tensors that were made for pickling until the process that will share their memory has started."""
    if (process := get_spawning_popen()) is not None:
        vars(process).setdefault("_rqda_torch_states", []).append(state)
    return state
